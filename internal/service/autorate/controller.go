package autorate

import (
	"cmp"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// Controller moves each rate between two bounds:
//
//	the delay is over the threshold    the loaded direction goes below what the line delivers, the more the longer the queue
//	it has come down again             that direction goes to just below what the line delivered
//	a direction is full without delay  it grows, slowly at first and then faster
//
// Without samples it holds its rates.
type Controller struct {
	estimator
	directions [packet.NumDirections]direction
	threshold  time.Duration
	jitter     time.Duration
	last       time.Duration
	// lastExplained is when the delay was last low, or there was traffic to cause it.
	lastExplained time.Duration
}

type direction struct {
	minRate, maxRate, rate float64
	// draining is set from a rise of the delay to its end, and before is the rate until then.
	draining      bool
	before, speed float64
	// growing is how long it has been full since it was last lowered.
	growing time.Duration
}

const (
	// The threshold lies between these two, unless it is given. The maximum is cake-autorate's.
	minThreshold = 5 * time.Millisecond
	maxThreshold = 30 * time.Millisecond
	// A rate is set so far below the line's speed that the queue drains in drainTime, but by no less than minDrain of that speed and no more than maxDrain.
	drainTime = 500 * time.Millisecond
	minDrain  = 0.08
	maxDrain  = 0.5
	resumeAt  = 0.94
	// A full direction grows by a share of its rate each second. That share starts at firstGrowth, and rises by moreGrowth each second.
	firstGrowth = 0.04
	moreGrowth  = 0.06
	maxGrowth   = 0.4
	// full is the load from which a direction grows, and loaded that from which it may be the cause.
	full   = 0.8
	loaded = 0.6
	// idleGrowth brings an idle direction back to the middle of its range.
	idleGrowth  = 0.02
	rebaseAfter = 5 * time.Second
)

// NewController returns one that starts at the maximum rates. A direction with a minRate of 0 is left alone.
func NewController(minRate, maxRate Rates, threshold time.Duration) *Controller {
	c := &Controller{threshold: threshold}
	for d := range c.directions {
		c.directions[d] = direction{minRate: float64(minRate[d]), maxRate: float64(maxRate[d]), rate: float64(maxRate[d])}
	}
	return c
}

// Rates returns 0 for a direction that is left alone.
func (c *Controller) Rates() (rates Rates) {
	for d, dir := range c.directions {
		if dir.minRate > 0 {
			rates[d] = qdisc.Rate(dir.rate)
		}
	}
	return rates
}

// Latency returns the median RTT above the baselines.
func (c *Controller) Latency() time.Duration { return c.latency }

// Threshold returns the latency under load that lowers a rate.
func (c *Controller) Threshold() time.Duration {
	if c.threshold > 0 {
		return c.threshold
	}
	return min(minThreshold+3*c.jitter, maxThreshold)
}

// Take adjusts the rates to a sample.
func (c *Controller) Take(s Sample) {
	from := c.take(s)
	idle := c.idle()
	elapsed := min(max(s.Received-c.last, 0), time.Second)
	c.last = s.Received
	if idle {
		c.jitter += (min(from.step.Abs(), maxThreshold) - c.jitter) / 8
	}
	late := c.latency > c.Threshold()
	if !late || !idle {
		c.lastExplained = s.Received
	} else if s.Received-c.lastExplained > rebaseAfter {
		c.rebase()
	}
	cause := c.likeliestCause()
	for d := range c.directions {
		dir, carried := &c.directions[d], float64(c.carried[d])
		switch {
		case dir.minRate == 0:
		case late && (dir.draining || d == cause || carried > max(loaded*dir.rate, dir.minRate)):
			dir.drain(carried, c.latency)
		case late:
		case dir.draining:
			dir.draining = false
			dir.growing = 0
			dir.set(min(resumeAt*dir.speed, dir.before))
		default:
			dir.grow(carried, elapsed)
		}
	}
}

// idle reports whether too little passes to cause any delay.
func (c *Controller) idle() bool {
	for d, dir := range c.directions {
		if bound := cmp.Or(dir.minRate, dir.maxRate/2); bound > 0 && float64(c.carried[d]) > bound/2 {
			return false
		}
	}
	return true
}

// likeliestCause returns the fullest direction that can still be lowered, or −1. An RTT cannot tell.
func (c *Controller) likeliestCause() (cause int) {
	cause, fullest := -1, 0.0
	for d, dir := range c.directions {
		if carried := float64(c.carried[d]); dir.minRate > 0 && carried > 0.5*dir.minRate && dir.rate > dir.minRate && carried/dir.rate > fullest {
			cause = d
			fullest = carried / dir.rate
		}
	}
	return cause
}

func (d *direction) set(rate float64) { d.rate = min(max(rate, d.minRate), d.maxRate) }

func (d *direction) drain(carried float64, latency time.Duration) {
	if !d.draining {
		d.draining = true
		d.before = d.rate
	}
	d.speed = carried
	d.set(min(carried*(1-min(max(float64(latency)/float64(drainTime), minDrain), maxDrain)), d.before))
}

func (d *direction) grow(carried float64, elapsed time.Duration) {
	if carried >= full*d.rate {
		d.growing += elapsed
		d.set(d.rate * (1 + min(firstGrowth+moreGrowth*d.growing.Seconds(), maxGrowth)*elapsed.Seconds()))
	} else if middle := (d.minRate + d.maxRate) / 2; d.rate < middle && carried < d.rate/4 {
		d.set(d.rate * (1 + idleGrowth*elapsed.Seconds()))
	}
}
