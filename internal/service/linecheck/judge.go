package linecheck

import (
	"slices"
	"time"

	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
)

const (
	// maxGoodLatency is the latency under load up to which a line is good, beyond the time of two full packets.
	maxGoodLatency = 30 * time.Millisecond
	fullPacket     = 1500

	// A conclusion needs quorum seconds that agree among the last window, so that no short spike leads to one.
	window = 12
	quorum = 7
	// proofLifetime is how long a rate that had a low latency counts as one that the line can carry.
	proofLifetime = 24 * time.Hour
	// These say how long a conclusion stands without a load to confirm or refute it.
	bufferbloatLifetime = 24 * time.Hour
	unexplainedLifetime = 10 * time.Minute
)

// observation is one second of one direction.
type observation struct {
	at time.Time
	load
	latency
	// isQueued is set if the latency is high, and this direction is a suspect. isClear is set for a heavy load at a low latency.
	isQueued, isClear bool
	// isMixed is set if the other direction could fill a queue too.
	isMixed bool
}

// conclusion is what a direction has shown under load. The zero value is none.
type conclusion struct {
	at      time.Time
	kind    kind
	carried qdisc.Rate
	added   time.Duration
	// isFull is set if the shaper was at its rate. A sender that does not slow down then hides what the line delivers.
	isFull  bool
	isMixed bool
}

type kind int

// The kinds, with the most important last.
const (
	untested kind = iota
	good
	// unexplained is a high latency that one server, or the provider, may have caused.
	unexplained
	bufferbloat
)

// direction gathers the evidence for one.
type direction struct {
	recent []observation
	// settled is good or bufferbloat. passing is unexplained, and hides a good one for a short time.
	settled, passing conclusion
	proven           qdisc.Rate
	provenAt         time.Time
}

// judge finds out where the queue forms. It does no I/O and reads no clock.
type judge struct {
	remotes    remotes
	directions [packet.NumDirections]direction
	// loadedSince is the time of the first second of the present load, or of the latest second if there is none.
	loadedSince time.Time
	wasLoaded   bool
	// idleRTT is 0 while it is unknown.
	idleRTT time.Duration
}

// observe takes one second, and returns its latency.
func (j *judge) observe(now time.Time, loads [packet.NumDirections]load, rtts nat.RemoteRTTs) latency {
	suspected := suspects(loads)
	if len(suspected) == 0 || !j.wasLoaded {
		j.loadedSince = now
	}
	j.wasLoaded = len(suspected) > 0
	j.remotes.take(rtts, now)
	l := j.remotes.latency(now, j.loadedSince)
	if l.hosts > 0 {
		j.idleRTT = l.baseline
	}
	threshold := maxGoodLatency
	for _, d := range suspected {
		threshold += loads[d].rate.Time(2 * fullPacket)
	}
	isHigh := l.added > threshold
	if !j.wasLoaded {
		j.remotes.raiseBaselines(now)
	}
	for d := range packet.NumDirections {
		j.directions[d].add(observation{
			at: now, load: loads[d], latency: l,
			isMixed:  loads[d.Reverse()].canFillQueue() && loads[d.Reverse()].use() < full,
			isQueued: isHigh && slices.Contains(suspected, d),
			isClear:  !isHigh && l.hosts > 0 && loads[d].canFillQueue() && (loads[d].use() >= heavy || loads[d].limit == 0),
		})
	}
	return l
}

func (d *direction) add(o observation) {
	d.recent = slices.DeleteFunc(append(d.recent, o), func(old observation) bool { return o.at.Sub(old.at) >= window*time.Second })
	if o.at.Sub(d.passing.at) > unexplainedLifetime {
		d.passing = conclusion{}
	}
	if d.settled.kind == bufferbloat && o.at.Sub(d.settled.at) > bufferbloatLifetime {
		d.settled = conclusion{}
	}
	if o.at.Sub(d.provenAt) > proofLifetime {
		d.proven = 0
	}
	queued := slices.DeleteFunc(slices.Clone(d.recent), func(o observation) bool { return !o.isQueued })
	cleared := slices.DeleteFunc(slices.Clone(d.recent), func(o observation) bool { return !o.isClear })
	switch {
	case len(queued) >= quorum && d.blamesModem(queued):
		d.settled = conclude(bufferbloat, queued)
	case len(queued) >= quorum:
		d.passing = conclude(unexplained, queued)
	case len(cleared) >= quorum:
		c := conclude(good, cleared)
		d.passing = conclusion{}
		// A lighter load than the one that filled the modem's queue proves nothing.
		if d.settled.kind != bufferbloat || c.isFull || c.carried > d.settled.carried*11/10 {
			d.settled = c
		}
		if c.carried >= d.proven {
			d.proven = c.carried
			d.provenAt = o.at
		}
	}
}

func (d *direction) blamesModem(queued []observation) bool {
	rate := func(o observation) qdisc.Rate { return o.rate }
	carried := quantileOf(queued, rate, 0.5)
	use := quantileOf(queued, func(o observation) float64 { return o.use() }, 0.5)
	if quantileOf(queued, func(o observation) int { return o.hosts }, 0.5) > 1 {
		return use >= loaded && carried > d.proven/4
	}
	// With one server, the queue may as well be at its end. It is taken for the modem's if the throughput stays
	// just below the rate, and the line has not carried more.
	isSteady := quantileOf(queued, rate, 0.75) <= quantileOf(queued, rate, 0.25)*115/100
	return heavy <= use && use < full && isSteady && carried > d.proven*95/100
}

func conclude(k kind, seconds []observation) conclusion {
	return conclusion{
		at:      seconds[len(seconds)-1].at,
		kind:    k,
		carried: quantileOf(seconds, func(o observation) qdisc.Rate { return o.rate }, 0.5),
		added:   quantileOf(seconds, func(o observation) time.Duration { return o.added }, 0.5),
		isFull:  quantileOf(seconds, func(o observation) float64 { return o.use() }, 0.5) >= full,
		isMixed: 2*len(slices.DeleteFunc(slices.Clone(seconds), func(o observation) bool { return !o.isMixed })) > len(seconds),
	}
}

func quantileOf[T qdisc.Rate | time.Duration | int | float64](seconds []observation, value func(observation) T, q float64) T {
	values := make([]T, len(seconds))
	for i, o := range seconds {
		values[i] = value(o)
	}
	return quantile(values, q)
}

// conclusion returns the more important one.
func (d *direction) conclusion() conclusion {
	if d.passing.kind > d.settled.kind {
		return d.passing
	}
	return d.settled
}
