package mark

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// changes counts recoloured packets.
type changes struct {
	qdisc.Recorder
	n int
}

func (c *changes) Recoloured(*packet.Packet) { c.n++ }

func paperAFM() *afm {
	cfg := AFM{Contract: 4 * qdisc.Mbit, Depth: 60 * paperPacket, Balanced: 10 * paperPacket, Window: time.Second}
	return cfg.NewMarker(qdisc.Env{Rand: rand.New(rand.NewPCG(1, 1)), Recorder: &changes{}}).(*afm)
}

func TestAFMFollowsFigure7(t *testing.T) {
	for name, c := range map[string]struct {
		green, yellow, red float64 // Mbit/s
		tokens             float64 // packets
		demote, promote    float64
	}{
		"demotion, balanced":          {green: 5, tokens: 50},
		"demotion":                    {green: 5, tokens: 20, demote: 0.2 * 0.6},
		"demotion, empty bucket":      {green: 8, tokens: 0, demote: 0.5},
		"green equals the contract":   {green: 4, yellow: 1, tokens: 30},
		"promotion, balanced":         {green: 2, yellow: 2, tokens: 10},
		"promotion, over-provisioned": {green: 2, yellow: 1, red: 1, tokens: 20, promote: 1 - 0.25*0.6},
		"promotion, little red":       {green: 2, yellow: 1.98, red: 0.02, tokens: 25, promote: 1 - 0.495*0.5},
		"promotion, clamped":          {green: 2, yellow: 2, tokens: 60, promote: 1},
	} {
		m := paperAFM()
		m.rates = [...]float64{c.green * 1e6, c.yellow * 1e6, c.red * 1e6}
		m.tokens = c.tokens * paperPacket
		if math.Abs(m.demotion()-c.demote) > 1e-9 || math.Abs(m.promotion()-c.promote) > 1e-9 {
			t.Errorf("%s: demotes %v and promotes %v, want %v and %v", name, m.demotion(), m.promotion(), c.demote, c.promote)
		}
	}
}

func TestAFMMovesEveryWindowWithEveryPacket(t *testing.T) {
	m := paperAFM()
	m.rates = [...]float64{3000, 6000, 0}
	m.Mark(afPacket("", packet.Red), 500*time.Millisecond)
	for colour, want := range []float64{3000 / 1.5, 6000 / 1.5, 1000 / 1.5} {
		got := m.rates[colour]
		if math.Abs(got-want) > 1e-6 {
			t.Errorf("%v: %v bit/s, want %v", packet.Colour(colour), got, want)
		}
	}
}

func TestAFMFillsTheContractWithGreenAndNoMore(t *testing.T) {
	for name, c := range map[string]struct {
		offered, want [packet.NumColours]float64 // Mbit/s
	}{
		"demotes the excess":  {[...]float64{6, 0, 0}, [...]float64{4, 2, 0}},
		"promotes to fill up": {[...]float64{2, 4, 0}, [...]float64{4, 2, 0}},
		"never promotes red":  {[...]float64{1, 1, 4}, [...]float64{2, 0, 4}},
	} {
		m := paperAFM()
		rng := rand.New(rand.NewPCG(2, 2))
		const packets, total = 120_000, 6
		var now time.Duration
		var got [packet.NumColours]float64
		p := afPacket("", packet.Green)
		for range packets {
			now += time.Duration(rng.ExpFloat64() * float64((total * qdisc.Mbit).Time(paperPacket)))
			colour := packet.Green
			for draw := rng.Float64() * total; draw >= c.offered[colour]; colour++ {
				draw -= c.offered[colour]
			}
			p.SetColour(colour)
			m.Mark(p, now)
			got[p.Colour()] += float64(total) / packets
		}
		changed := float64(m.env.Recorder.(*changes).n) * total / packets
		if math.Abs(changed-math.Abs(c.want[packet.Green]-c.offered[packet.Green])) > 0.05 {
			t.Errorf("%s: %.2f Mbit/s are reported as recoloured", name, changed)
		}
		for colour := range packet.NumColours {
			if math.Abs(got[colour]-c.want[colour]) > 0.05 {
				t.Errorf("%s: %.2f Mbit/s by colour, want %v", name, got, c.want)
				break
			}
		}
	}
}
