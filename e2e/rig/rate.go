package rig

import (
	"math"
	"testing"
	"time"

	"qrouter/qdisc"
)

// WantRate checks when the packets of one burst arrived. A busy machine can be
// late with some, but that does not move the median gap, and a wrong rate does.
func WantRate(t testing.TB, what string, arrivals []time.Duration, size int, rate qdisc.Rate) {
	t.Helper()
	span := max(len(arrivals)/20, 1) * 4 // packets
	var gaps []time.Duration
	for i := span; i < len(arrivals); i++ {
		gaps = append(gaps, (arrivals[i]-arrivals[i-span])/time.Duration(span))
	}
	if len(gaps) < 8 {
		t.Fatalf("%s: only %d packets arrived", what, len(arrivals))
	}
	got := Median(gaps)
	want := rate.Time(size)
	if math.Abs(float64(got-want)) > float64(want)/10 {
		t.Errorf("%s: packets come %v apart, and at %v should be %v", what, got, rate, want)
	}
}

// Burst sends full-sized datagrams all at once, and returns when they arrived.
func (d UDPSocket) Burst(address string, receiver UDPSocket) (arrivals []time.Duration) {
	const count = 60
	began := time.Now()
	for range count {
		d.Send(address, make([]byte, 1472))
	}
	for range count {
		receiver.Receive()
		arrivals = append(arrivals, time.Since(began))
	}
	return arrivals
}

// BurstFIFO is a queue long enough that Burst loses nothing.
const BurstFIFO = "[class.be]\nqueue = 'fifo'\nlimit = '100p'\n"
