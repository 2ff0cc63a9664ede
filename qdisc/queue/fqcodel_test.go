package queue

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/qdisc"
)

var usualFQCoDel = FQCoDel{Limit: Limit{Packets: 1000, Bytes: 1e7}, Target: 5 * time.Millisecond, Interval: 100 * time.Millisecond, Quantum: 1500}

func TestCoDelDropsEverMoreOftenAndRemembersItsCount(t *testing.T) {
	var c codel
	episode := func(from, to time.Duration) (shouldDrop []time.Duration) {
		for now := from; now < to; now += time.Millisecond {
			if c.shouldDrop(true, 100*time.Millisecond, now) {
				shouldDrop = append(shouldDrop, (now-from)/time.Millisecond)
			}
		}
		c.shouldDrop(false, 100*time.Millisecond, to)
		return shouldDrop
	}
	// The gaps are 100 ms over the roots of 1, 2, 3 and 4; then of 4 and 5; and after a long calm of 1 again.
	for from, want := range [][]time.Duration{{100, 200, 271, 329, 379}, {100, 150, 195, 236, 274, 309, 343, 374}, 9: {100, 200, 271, 329, 379}} {
		start := time.Duration(from+1) * time.Second
		if want != nil {
			got := episode(start, start+400*time.Millisecond)
			if !slices.Equal(got, want) {
				t.Errorf("from %v: signals at %d ms, want %d", start, got, want)
			}
		}
	}
}

func TestFQCoDelIsFairBetweenHostsAndThenBetweenFlows(t *testing.T) {
	sources := []*source{{spec: testpacket.Spec{Src: "10.0.0.2:1", Len: 1500}, rate: 10 * qdisc.Mbit}}
	for port := range 16 {
		sources = append(sources, &source{spec: testpacket.Spec{Src: fmt.Sprint("10.0.0.3:", port), Len: 200 + 80*port}, rate: qdisc.Rate(1+port%2) * 600 * qdisc.Kbit})
	}
	newFixture(usualFQCoDel).simulate(10*qdisc.Mbit, 30*time.Second, sources...)
	wantNear(t, "the host with one flow", sources[0].delivered(), 5e6, 0.05)
	for _, s := range sources[1:] {
		wantNear(t, s.spec.Src, s.delivered(), 5e6/16, 0.15)
	}
}

func TestFQCoDelLetsASparseFlowGoFirstAndTrimsTheLongest(t *testing.T) {
	cfg := usualFQCoDel
	cfg.Limit.Packets = 40
	f := newFixture(cfg)
	f.fill(testpacket.Spec{Len: 1500}, 40)
	f.Dequeue(0)
	for port := range 5 {
		f.offer(testpacket.Spec{Src: fmt.Sprint("10.0.0.2:", port), Len: 100}, 0)
	}
	for port := range uint16(5) {
		p := f.Dequeue(0)
		if p.Src().Port() != port {
			t.Errorf("%v left before the sparse flow from port %d", p.Src(), port)
		}
	}
	left := f.Queue.(*fqCoDel).held.packets
	if left != 19 {
		t.Errorf("%d of the long flow's 39 packets are left", left)
	}
}

func TestFQCoDelMarksInPlaceOfDropping(t *testing.T) {
	cfg := usualFQCoDel
	cfg.ECN = true
	f := newFixture(cfg)
	s := &source{spec: testpacket.Spec{ECN: 2, Len: 1000}, rate: 11 * qdisc.Mbit}
	f.simulate(10*qdisc.Mbit, 2*time.Second, s)
	if f.marks == 0 || s.drops.Total() != 0 {
		t.Errorf("%d marks, drops %v", f.marks, s.drops)
	}
}
