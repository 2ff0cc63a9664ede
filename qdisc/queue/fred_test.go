package queue

import (
	"fmt"
	"testing"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func TestFREDJudgesAFlowByWhatItHolds(t *testing.T) {
	for name, c := range map[string]struct {
		avg  float64 // over five flows
		flow fredFlow
		want packet.Cause
	}{
		"below the ramp":                 {10, fredFlow{14, 0}, packet.Accepted},
		"as many as the lower threshold": {10, fredFlow{15, 0}, packet.GreedyFlow},
		"under its share, on the ramp":   {30, fredFlow{5, 0}, packet.Accepted},
		"at its share, on the ramp":      {30, fredFlow{6, 1}, packet.Early},
		"at its share, but very few":     {15, fredFlow{3, 0}, packet.Accepted},
		"at its share, with two strikes": {30, fredFlow{6, 2}, packet.GreedyFlow},
		"two packets, past the ramp":     {45, fredFlow{2, 0}, packet.GreedyFlow},
		"one packet, past the ramp":      {45, fredFlow{1, 0}, packet.Forced},
	} {
		q := newFixture(FRED{instant, trialRamp, 4}).Queue.(*fred)
		for i := range 5 {
			q.flows[testpacket.Spec{Src: fmt.Sprint("10.0.0.2:", i)}.Packet().Flow] = fredFlow{}
		}
		q.avg = c.avg
		q.dropper.count = 1000 // so that a random drop is certain
		got := q.decide(c.flow)
		if got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestFREDForgetsAFlowWithItsLastPacket(t *testing.T) {
	f := newFixture(FRED{instant, trialRamp, 4})
	for range 20 {
		f.offer(udpPacket, 0)
	}
	q := f.Queue.(*fred)
	flow := q.flows[udpPacket.Packet().Flow]
	if flow != (fredFlow{15, 5}) {
		t.Errorf("after 20 packets: %+v", flow)
	}
	for range 15 {
		f.Dequeue(0)
	}
	if len(q.flows) != 0 {
		t.Errorf("%d flows are left", len(q.flows))
	}
}
