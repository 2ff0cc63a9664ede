package queue

import (
	"fmt"
	"math"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func TestRampChance(t *testing.T) {
	// Halfway up a ramp to 0.02, Pb is 0.01.
	for count, want := range map[int]float64{0: 0.01, 50: 0.02, 90: 0.1, 99: 1, 500: 1} {
		d := dropper{Ramp{Min: 5, Max: 15, MaxP: 0.02}, count}
		wantNear(t, fmt.Sprint("count ", count), d.probability(10), want, 1e-9)
	}
}

func TestREDDropsByItsRamp(t *testing.T) {
	for _, c := range []struct {
		length int
		cause  packet.Cause
		want   float64
	}{
		{14, packet.Early, 0},
		{30, packet.Early, evenlySpread(0.05)},
		{39, packet.Early, evenlySpread(0.08)},
		{45, packet.Forced, 1},
	} {
		f := newFixture(RED{instant, Ramp{15, 45, 0.1}})
		f.fill(testpacket.Spec{}, c.length)
		wantNear(t, fmt.Sprint("drops at length ", c.length), f.dropShare(testpacket.Spec{}, c.cause), c.want, 0.05)
	}
}

func TestREDAverageTrailsTheQueueAndDecaysWhenIdle(t *testing.T) {
	cfg := Managed{Limit: instant.Limit, Unit: Bytes, Weight: 0.002, PacketTime: time.Millisecond}
	f := newFixture(RED{cfg, Ramp{1e6, 2e6, 0.1}})
	f.fill(testpacket.Spec{Len: 1000}, 100)
	// Floyd and Jacobson, section 6.1: after a burst that finds lengths 0 to L,
	// avg = L + 1 + ((1 − w)^(L+1) − 1)/w.
	burst := 1000 * (100 + (math.Pow(0.998, 100)-1)/0.002)
	wantNear(t, "after a burst", f.Queue.(*red).avg, burst, 1e-9)

	for range 100 {
		f.Dequeue(time.Second)
	}
	f.offer(testpacket.Spec{}, 1500*time.Millisecond)
	wantNear(t, "after 500 idle packet times", f.Queue.(*red).avg, burst*math.Pow(0.998, 501), 1e-9)
}

func TestECNReplacesOnlyEarlyDropsOfCapablePackets(t *testing.T) {
	marking := instant
	marking.ECN = true
	capable := testpacket.Spec{ECN: 2}

	f := newFixture(RED{marking, Ramp{15, 45, 0.1}})
	f.fill(capable, 30)
	wantNear(t, "drops of capable packets", f.dropShare(capable, packet.Early), 0, 0)
	wantNear(t, "marks", float64(f.marks)/20_000, evenlySpread(0.05), 0.05)
	wantNear(t, "drops of other packets", f.dropShare(testpacket.Spec{}, packet.Early), evenlySpread(0.05), 0.05)
	f.fill(capable, 15)
	wantNear(t, "drops past max", f.dropShare(capable, packet.Forced), 1, 0)

	f = newFixture(RED{instant, Ramp{15, 45, 0.1}})
	f.fill(capable, 30)
	wantNear(t, "drops with ECN off", f.dropShare(capable, packet.Early), evenlySpread(0.05), 0.05)
}
