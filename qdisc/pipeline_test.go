package qdisc_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

type someFlows struct{}

func (someFlows) ActiveFlows(time.Duration) (tcp, other int) { return 3, 1 }

// pipelineConfig takes the lines under [upload] and on.
func pipelineConfig(t *testing.T, settings string) qdisc.Config {
	t.Helper()
	cfg, err := config.Parse("test", []byte(`
		lan = [{tun = "lan0", address = "10.0.0.1/24"}]
		wan = {tun = "wan0", address = "198.51.100.1/24"}
		[upload]
	`+settings))
	if err != nil {
		t.Fatal(err)
	}
	return cfg.Router.Pipelines[packet.Upload]
}

func newPipeline(t *testing.T, settings string, rng *rand.Rand) *qdisc.Pipeline {
	t.Helper()
	return qdisc.New(pipelineConfig(t, settings), rng, func(packet.Class) qdisc.FlowCounter { return someFlows{} })
}

// drainUntil dequeues each packet at the moment it is due.
func drainUntil(pl *qdisc.Pipeline, end time.Duration, sent func(p *packet.Packet, at time.Duration)) {
	for due, queued := pl.Due(); queued && due <= end; due, queued = pl.Due() {
		p := pl.Dequeue(due)
		if p != nil {
			sent(p, due)
		}
	}
}

var dscpOf = [packet.NumClasses]packet.DSCP{46, 34, 26, 18, 10, 0}

func TestEveryPacketIsAccountedForAndFlowsKeepTheirOrder(t *testing.T) {
	for seed, queue := range []string{"fifo", "red", "rio", "mfred", "fqa", "fred", "blue", "orange", "layered", "fq_codel", "codel",
		"fifo hosts", "red flows", "rio hosts", "mfred hosts", "fqa hosts", "codel flows"} {
		t.Run(queue, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(uint64(seed), 0))
			settings := `rate = "5mbit"`
			for class := range packet.NumClasses {
				name, isolation, isolated := strings.Cut(queue, " ")
				settings += fmt.Sprintf("\nclass.%v.queue = %q", class, name)
				if isolated {
					settings += fmt.Sprintf("\nclass.%v.isolate = %q", class, isolation)
				}
			}
			pl := newPipeline(t, settings+"\nscheduler.type = "+[]string{"'fuzzy'", "'wrr'"}[seed%2], rng)

			var in, out [packet.NumClasses]uint64
			latest := map[packet.Flow]uint16{}
			check := func(p *packet.Packet, _ time.Duration) {
				id := binary.BigEndian.Uint16(p.Bytes()[4:])
				if id <= latest[p.Flow] {
					t.Fatalf("packet %d left after %d", id, latest[p.Flow])
				}
				if err := testpacket.Verify(p.Bytes()); err != nil {
					t.Fatal(err)
				}
				latest[p.Flow] = id
				out[p.Class]++
			}
			var now time.Duration
			for id := range uint16(20_000) {
				now += time.Duration(rng.IntN(1+int(id%4000))) * time.Microsecond // from overload to calm
				drainUntil(pl, now, check)
				flow := rng.IntN(24)
				p := testpacket.Spec{
					Proto: []packet.Proto{packet.TCP, packet.UDP}[flow/12], Src: fmt.Sprintf("10.0.0.%d:1", 2+flow),
					DSCP: dscpOf[flow%6], ID: id + 1, Len: rng.IntN(1501),
				}.Packet()
				in[p.Class]++
				pl.Enqueue(p, now)
				for class, s := range pl.Stats(now) {
					if s.Offered.Packets != in[class] || s.Sent.Packets != out[class] || in[class] != out[class]+s.Drops.Total()+s.Queued+s.InFlight {
						t.Fatalf("%v: %d in, %d out, but %+v", packet.Class(class), in[class], out[class], s)
					}
				}
			}
			drainUntil(pl, math.MaxInt64, check)
			for class, s := range pl.Stats(time.Hour) {
				if in[class] != out[class]+s.Drops.Total() || s.Drops.Total() == 0 {
					t.Errorf("%v: %d in, %d out, %d dropped", packet.Class(class), in[class], out[class], s.Drops.Total())
				}
			}
		})
	}
}

func TestShaperCountsOverheadAndFraming(t *testing.T) {
	for _, c := range []struct {
		settings     string
		length, wire int
	}{
		{"", 1500, 1500},
		{"overhead = 38", 1500, 1538},
		{"overhead = 38\nmpu = 84", 40, 84},
		{"overhead = 38\nmpu = 84", 52, 90},
		{"overhead = 10\nmpu = 97\nframing = 'atm'", 40, 3 * 53},
		{"overhead = -4", 1500, 1496},
		{"overhead = -64", 40, 1},
		{"overhead = 40\nframing = 'atm'", 1500, 33 * 53},
		{"framing = 'atm'", 48, 53},
		{"framing = 'atm'", 49, 106},
		{"overhead = 36\nframing = 'ptm'", 1500, 24 * 65},
	} {
		pl := newPipeline(t, "rate = '8mbit'\n"+c.settings, rand.New(rand.NewPCG(1, 1)))
		const start = time.Hour // the idle time before it earns nothing
		for range 2 {
			pl.Enqueue(testpacket.Spec{Len: c.length}.Packet(), start)
		}
		second := start + time.Duration(c.wire)*time.Microsecond
		if pl.Dequeue(start) == nil || pl.Dequeue(second-1) != nil || pl.Dequeue(second) == nil {
			t.Errorf("%q: %d bytes do not take the time of %d", c.settings, c.length, c.wire)
		}
	}
}

func TestShaperMakesUpForALateWakeUpButNotForAStall(t *testing.T) {
	for late, want := range map[time.Duration]int{5 * time.Millisecond: 6, time.Second: 1 + 21} {
		pl := newPipeline(t, "rate = '8mbit'\nclass.be = {queue = 'fifo', limit = '100p'}", rand.New(rand.NewPCG(1, 1)))
		for range 100 {
			pl.Enqueue(testpacket.Spec{Len: 1000}.Packet(), 0)
		}
		sent := 0
		for pl.Dequeue(late) != nil {
			sent++
		}
		if sent != want {
			t.Errorf("%v late: %d packets at once, want %d", late, sent, want)
		}
	}
}

// The loads are those that fit Table 4.1 of Chung et al. Plain WRR loses 16% of EF under them.
func TestDefaultPipelineGivesEFTheWeightItNeeds(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	pl := newPipeline(t, `rate = "25mbit"`, rng)
	offered := [packet.NumClasses]float64{11, 2, 4.5, 4.25, 4.25, 3.5}
	const total = 29.5
	for now := time.Duration(0); now < 20*time.Second; now += qdisc.Rate(total * 1e6).Time(1000) {
		drainUntil(pl, now, func(*packet.Packet, time.Duration) {})
		class := packet.EF
		for draw := rng.Float64() * total; draw >= offered[class]; class++ {
			draw -= offered[class]
		}
		pl.Enqueue(testpacket.Spec{DSCP: dscpOf[class], Len: 1000}.Packet(), now)
	}
	for class, most := range map[packet.Class]float64{packet.EF: 0.04, packet.AF4: 0.05, packet.BestEffort: 0.8} {
		s := pl.Stats(20 * time.Second)[class]
		loss := float64(s.Drops.Total()) / float64(s.Offered.Packets)
		t.Logf("%v loses %.1f%%", class, 100*loss)
		if loss > most {
			t.Errorf("%v may lose %.0f%% at most", class, 100*most)
		}
	}
}

func TestReconfiguringKeepsWhatIsQueuedAndInFlight(t *testing.T) {
	pl := newPipeline(t, "rate = '8mbit'\ndelay = '100ms'", rand.New(rand.NewPCG(1, 1)))
	for range 10 {
		pl.Enqueue(testpacket.Spec{Len: 1000}.Packet(), 0)
	}
	pl.Reconfigure(pipelineConfig(t, "rate = '4mbit'\ndelay = '100ms'\nclass.be.queue = 'fq_codel'"), 2500*time.Microsecond)
	var times []time.Duration
	drainUntil(pl, time.Hour, func(_ *packet.Packet, at time.Duration) { times = append(times, at/time.Millisecond) })
	want := []time.Duration{100, 101, 102, 103, 105, 107, 109, 111, 113, 115}
	if !slices.Equal(times, want) {
		t.Errorf("they arrive at %d ms, want %d", times, want)
	}
}
