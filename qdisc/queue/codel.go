package queue

import (
	"math"
	"time"
)

// codel is the state of RFC 8289's controlled delay. Once packets have been late
// for a whole interval it signals, and then again after interval/√count for as
// long as they stay late.
type codel struct {
	tolerateUntil    time.Duration // 0 while packets are on time
	nextSignal       time.Duration
	count, lastCount int
	signalling       bool
}

func (c *codel) calm() { c.tolerateUntil, c.signalling = 0, false }

// signals is asked for each packet that leaves, and reports whether to drop or mark it.
func (c *codel) signals(late bool, interval, now time.Duration) bool {
	switch {
	case !late:
		c.calm()
		return false
	case c.tolerateUntil == 0:
		c.tolerateUntil = now + interval
		return false
	case now < c.tolerateUntil, c.signalling && now < c.nextSignal:
		return false
	case c.signalling:
		c.count++
	default:
		// Soon after the last episode, the rate that ended it is the best guess.
		if c.count -= c.lastCount; c.count < 1 || now-c.nextSignal >= 16*interval {
			c.count = 1
		}
		c.signalling, c.lastCount, c.nextSignal = true, c.count, now
	}
	c.nextSignal += time.Duration(float64(interval) / math.Sqrt(float64(c.count)))
	return true
}
