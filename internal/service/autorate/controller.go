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
	gauge
	directions [packet.NumDirections]direction
	threshold  time.Duration
	jitter     time.Duration
	last       time.Duration
	// explained is when the delay was last low, or there was traffic to cause it.
	explained time.Duration
}

type direction struct {
	least, most, rate float64
	// draining is set from a rise of the delay to its end, and before is the rate until then.
	draining      bool
	before, speed float64
	// growing is how long it has been full since it was last lowered.
	growing time.Duration
}

const (
	// The threshold lies between these two, unless it is given. The second is cake-autorate's.
	leastThreshold, mostThreshold = 5 * time.Millisecond, 30 * time.Millisecond
	// drainTime is that in which a queue is to be gone, within the two shares of the speed.
	drainTime             = 500 * time.Millisecond
	leastDrain, mostDrain = 0.08, 0.5
	resumeAt              = 0.94
	// Growth is a share each second. It starts at the first, and gains the second each second.
	firstGrowth, moreGrowth, mostGrowth = 0.04, 0.06, 0.4
	// full is the load from which a direction grows, and suspect that from which it may be the cause.
	full, suspect = 0.8, 0.6
	// idleGrowth brings an idle direction back to the middle of its range.
	idleGrowth  = 0.02
	rebaseAfter = 5 * time.Second
)

// New returns one that starts at the ceilings. A direction with a least of 0 is left alone.
func New(least, most Rates, threshold time.Duration) *Controller {
	c := &Controller{threshold: threshold}
	for d := range c.directions {
		c.directions[d] = direction{least: float64(least[d]), most: float64(most[d]), rate: float64(most[d])}
	}
	return c
}

// Rates returns 0 for a direction that is left alone.
func (c *Controller) Rates() (rates Rates) {
	for d, dir := range c.directions {
		if dir.least > 0 {
			rates[d] = qdisc.Rate(dir.rate)
		}
	}
	return rates
}

// Added returns the delay that the reflectors agree on.
func (c *Controller) Added() time.Duration { return c.added }

// Threshold returns the added delay that lowers a rate.
func (c *Controller) Threshold() time.Duration {
	if c.threshold > 0 {
		return c.threshold
	}
	return min(leastThreshold+3*c.jitter, mostThreshold)
}

// Take adjusts the rates to a sample.
func (c *Controller) Take(s Sample) {
	from, idle := c.take(s), c.idle()
	elapsed := min(max(s.Received-c.last, 0), time.Second)
	c.last = s.Received
	if idle {
		c.jitter += (min(from.step.Abs(), mostThreshold) - c.jitter) / 8
	}
	late := c.added > c.Threshold()
	if !late || !idle {
		c.explained = s.Received
	} else if s.Received-c.explained > rebaseAfter {
		c.rebase()
	}
	cause := c.likeliestCause()
	for d := range c.directions {
		dir, carried := &c.directions[d], float64(c.carried[d])
		switch {
		case dir.least == 0:
		case late && (dir.draining || d == cause || carried > max(suspect*dir.rate, dir.least)):
			dir.drain(carried, c.added)
		case late:
		case dir.draining:
			dir.draining, dir.growing = false, 0
			dir.set(min(resumeAt*dir.speed, dir.before))
		default:
			dir.grow(carried, elapsed)
		}
	}
}

// idle reports whether too little passes to cause any delay.
func (c *Controller) idle() bool {
	for d, dir := range c.directions {
		if bound := cmp.Or(dir.least, dir.most/2); bound > 0 && float64(c.carried[d]) > bound/2 {
			return false
		}
	}
	return true
}

// likeliestCause returns the fullest direction that can still be lowered, or −1. A round trip cannot tell.
func (c *Controller) likeliestCause() (cause int) {
	cause, fullest := -1, 0.0
	for d, dir := range c.directions {
		if carried := float64(c.carried[d]); dir.least > 0 && carried > 0.5*dir.least && dir.rate > dir.least && carried/dir.rate > fullest {
			cause, fullest = d, carried/dir.rate
		}
	}
	return cause
}

func (d *direction) set(rate float64) { d.rate = min(max(rate, d.least), d.most) }

func (d *direction) drain(carried float64, added time.Duration) {
	if !d.draining {
		d.draining, d.before = true, d.rate
	}
	d.speed = carried
	d.set(min(carried*(1-min(max(float64(added)/float64(drainTime), leastDrain), mostDrain)), d.before))
}

func (d *direction) grow(carried float64, elapsed time.Duration) {
	if carried >= full*d.rate {
		d.growing += elapsed
		d.set(d.rate * (1 + min(firstGrowth+moreGrowth*d.growing.Seconds(), mostGrowth)*elapsed.Seconds()))
	} else if middle := (d.least + d.most) / 2; d.rate < middle && carried < d.rate/4 {
		d.set(d.rate * (1 + idleGrowth*elapsed.Seconds()))
	}
}
