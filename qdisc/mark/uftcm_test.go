package mark

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

// The paper's packets have 125 bytes, so a contract of 400 kbit/s earns one every 2.5 ms.
const (
	paperPacket = 125
	perPacket   = 2500 * time.Microsecond
)

var paperUFTCM = UFTCM{Contract: 400 * qdisc.Kbit, Depth: paperPacket, MaxLost: 4 * paperPacket, MaxUsers: 2}

func afPacket(src string, colour packet.Colour) *packet.Packet {
	p := testpacket.Spec{Src: src, DSCP: 10, Len: paperPacket}.Packet()
	p.SetColour(colour)
	return p
}

// burst returns the initials of the colours that n packets get at one instant.
func burst(m qdisc.Marker, src string, n int, now time.Duration) string {
	var initials strings.Builder
	for range n {
		p := afPacket(src, packet.Green)
		m.Mark(p, now)
		initials.WriteByte(p.Colour().String()[0])
	}
	return initials.String()
}

func TestUFTCMPaysFromTheBucketThenFromLostTokens(t *testing.T) {
	m := paperUFTCM.NewMarker(qdisc.Env{})
	for _, step := range []struct {
		at   time.Duration
		want string
	}{
		{0, "gyyyyr"},
		{perPacket / 2, "r"},
		{perPacket, "gr"},
		{4 * perPacket, "gyyr"},     // three packets earned, two of them spilled
		{400 * perPacket, "gyyyyr"}, // lost tokens are capped
	} {
		got := burst(m, "10.0.0.2:1", len(step.want), step.at)
		if got != step.want {
			t.Errorf("at %v: %s, want %s", step.at, got, step.want)
		}
	}
}

func TestUFTCMUsers(t *testing.T) {
	perFlow := paperUFTCM
	perFlow.PerFlow = true
	for _, c := range []struct {
		cfg          UFTCM
		second, want string
	}{
		{paperUFTCM, "10.0.0.2:2", "r"},
		{paperUFTCM, "10.0.0.3:1", "g"},
		{perFlow, "10.0.0.2:2", "g"},
	} {
		m := c.cfg.NewMarker(qdisc.Env{})
		burst(m, "10.0.0.2:1", 5, 0)
		got := burst(m, c.second, 1, 0)
		if got != c.want {
			t.Errorf("per flow %v, %s after 10.0.0.2:1: %s, want %s", c.cfg.PerFlow, c.second, got, c.want)
		}
	}
}

func TestUFTCMGreenAndYellowTogetherKeepTheContract(t *testing.T) {
	for seed := range uint64(5) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			m := paperUFTCM.NewMarker(qdisc.Env{})
			var now time.Duration
			paid := 0
			for range 20_000 { // at three times the contract
				now += time.Duration(rng.ExpFloat64() * float64(perPacket) / 3)
				if burst(m, "10.0.0.2:1", 1, now) != "r" {
					paid++
				}
			}
			earned := int(now / perPacket)
			if paid > earned+5 || paid < earned*99/100 {
				t.Errorf("%d packets paid for, %d earned", paid, earned)
			}
		})
	}
}
