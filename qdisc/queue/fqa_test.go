package queue

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

func paperFQA(m Managed) FQA {
	return FQA{Managed: m, Min: 25, Max: 70, TargetLoss: 0.001, DriftPeriod: 10 * time.Millisecond, MaxFlows: 16}
}

// fqaAt returns a queue of that length and a fixed drift, with a target of 1%.
func fqaAt(length int, drift float64) (*fixture, *fqa) {
	cfg := paperFQA(instant)
	cfg.TargetLoss = 0.01
	f := newFixture(cfg)
	q := f.Queue.(*fqa)
	for range length {
		q.append(udpPacket.Packet())
	}
	q.drift = drift
	q.nextSample = time.Hour
	return f, q
}

func TestFQARegionsOfFigure8(t *testing.T) {
	for _, c := range []struct {
		length int
		drift  float64
		cause  packet.Cause
		want   float64
	}{
		{24, 1, packet.Early, 0},
		{25, 0, packet.Early, 0.01},
		{69, 1, packet.Early, 0.01},
		{69, -1, packet.Early, 0},
		{70, -1, packet.Early, 0.01},
		{70, 1, packet.Forced, 1},
	} {
		f, _ := fqaAt(c.length, c.drift)
		wantNear(t, fmt.Sprintf("%+v", c), f.dropShare(udpPacket, c.cause), c.want, 0.01)
	}
}

func TestFQADriftIsTheChangeOfTheChange(t *testing.T) {
	f, q := fqaAt(20, 0)
	q.nextSample = 0
	for i, want := range []float64{19, -20, 0} { // the average goes 0, 19, 18, 17
		f.Dequeue(time.Duration(i) * q.DriftPeriod)
		if q.drift != want {
			t.Errorf("sample %d: drift %v, want %v", i, q.drift, want)
		}
	}
}

func TestFQASavesUpNoBurstOfDrops(t *testing.T) {
	f, q := fqaAt(30, -1)
	f.dropShare(udpPacket, packet.Early)
	q.drift = 1
	drops := 0
	for range 100 {
		if f.offer(udpPacket, 0) == packet.Early {
			drops++
		} else {
			f.Dequeue(0)
		}
	}
	if drops < 1 || drops > 2 {
		t.Errorf("%d drops in the 100 packets after a calm, want 1 or 2", drops)
	}
}

func TestFQAForgetsOnlyALongSilentFlow(t *testing.T) {
	f, q := fqaAt(0, 0)
	count := func(now time.Duration) float64 {
		f.offer(udpPacket, now)
		f.Dequeue(now)
		flow, _ := q.flows.Use(udpPacket.Packet().Flow, netip.Addr{})
		return flow.count
	}
	a := count(0)
	b := count(flowMemory)
	c := count(2*flowMemory + 1)
	if a != 1 || b != 2 || c != 1 {
		t.Errorf("counts %v, %v, %v; want 1, 2, 1", a, b, c)
	}
}

func TestFQAMeetsEachFlowsTargetWhateverItsRate(t *testing.T) {
	cfg := instant
	cfg.Weight = 0.002
	var sources []*source
	for i, c := range []struct {
		rate   qdisc.Rate
		target float64
	}{{6 * qdisc.Mbit, 1e-3}, {3 * qdisc.Mbit, 1e-2}, {700 * qdisc.Kbit, 1e-3}, {500 * qdisc.Kbit, 1e-2}} {
		spec := testpacket.Spec{Src: fmt.Sprint("10.0.0.2:", i+1), Len: 500}
		sources = append(sources, &source{spec: spec, rate: c.rate, targetLoss: c.target})
	}
	newFixture(paperFQA(cfg)).simulate(10*qdisc.Mbit, 200*time.Second, sources...)
	for _, s := range sources {
		wantNear(t, fmt.Sprint("early loss at ", s.rate), s.lost(packet.Early), s.targetLoss, 0.15)
	}
}

func TestFQACanTakeForcedDropsFromLenientFlows(t *testing.T) {
	strictLoss := func(fair bool) float64 {
		cfg := paperFQA(instant)
		cfg.Weight = 0.002
		cfg.FairForced = fair
		strict := &source{spec: testpacket.Spec{Src: "10.0.0.2:1", Len: 500}, rate: 5 * qdisc.Mbit, targetLoss: 1e-4}
		lenient := &source{spec: testpacket.Spec{Src: "10.0.0.2:2", Len: 500}, rate: 5500 * qdisc.Kbit, targetLoss: 1e-2}
		newFixture(cfg).simulate(10*qdisc.Mbit, time.Minute, strict, lenient)
		return 1 - strict.delivered()/float64(strict.rate)
	}
	// 4.8% must go. In proportion to the targets, that is 0.09% of the strict flow.
	wantNear(t, "as in the paper", strictLoss(false), 0.043, 0.2)
	wantNear(t, "with fair forced drops", strictLoss(true), 0.0009, 0.2)
}
