package autorate

import (
	"slices"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// Tuner watches a speed test on a line that is not shaped.
type Tuner struct {
	gauge
	// queued has the rates at which each direction delivered under delay.
	queued   [packet.NumDirections][]qdisc.Rate
	peak     Rates
	last     time.Duration
	lastBusy time.Duration
}

const (
	tunerThreshold = 15 * time.Millisecond
	// leastSamples is about a second's worth.
	leastSamples = 20
	// leastTest keeps the chatter of an idle line from counting.
	leastTest = 100 * qdisc.Kbit
)

// Finding is what a speed test has shown of one direction.
type Finding struct {
	// Knee is the rate at which the delay rose, or 0 if it did not.
	Knee qdisc.Rate `json:"knee_bits_per_second"`
	Peak qdisc.Rate `json:"peak_bits_per_second"`
}

// Take puts the delay down to the busier direction.
func (t *Tuner) Take(s Sample) {
	t.take(s)
	busier := packet.Upload
	if t.carried[packet.Download] > t.carried[packet.Upload] {
		busier = packet.Download
	}
	rate := t.carried[busier]
	if t.last, t.peak[busier] = s.Received, max(t.peak[busier], rate); t.added > tunerThreshold && rate > max(leastTest, t.peak[busier]/10) {
		t.queued[busier], t.lastBusy = append(t.queued[busier], rate), s.Received
	}
}

// Findings are finished once the delay has risen in both directions, and has been down again for a while.
func (t *Tuner) Findings() (found [packet.NumDirections]Finding, finished bool) {
	finished = t.last-t.lastBusy > 2*time.Second
	for d, rates := range t.queued {
		if found[d].Peak = t.peak[d]; len(rates) >= leastSamples {
			found[d].Knee = slices.Sorted(slices.Values(rates))[len(rates)/2]
		} else {
			finished = false
		}
	}
	return found, finished
}
