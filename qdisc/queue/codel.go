package queue

import (
	"math"
	"time"
)

// codel is the state of CoDel, with the names of RFC 8289. Once the sojourn time has been above the
// target for a whole interval it drops a packet, and then another after each interval/√count for as
// long as it stays above.
type codel struct {
	firstAboveTime   time.Duration // 0 while the sojourn time is below the target
	dropNext         time.Duration
	count, lastCount int
	dropping         bool
}

func (c *codel) reset() {
	c.firstAboveTime = 0
	c.dropping = false
}

// shouldDrop is asked for each packet that leaves, and reports whether to drop or mark it.
func (c *codel) shouldDrop(aboveTarget bool, interval, now time.Duration) bool {
	switch {
	case !aboveTarget:
		c.reset()
		return false
	case c.firstAboveTime == 0:
		c.firstAboveTime = now + interval
		return false
	case now < c.firstAboveTime, c.dropping && now < c.dropNext:
		return false
	case c.dropping:
		c.count++
	default:
		// Soon after the last dropping state, the drop rate that ended it is the best estimate (RFC 8289,
		// section 5.5).
		c.count -= c.lastCount
		if c.count < 1 || now-c.dropNext >= 16*interval {
			c.count = 1
		}
		c.dropping = true
		c.lastCount = c.count
		c.dropNext = now
	}
	c.dropNext += time.Duration(float64(interval) / math.Sqrt(float64(c.count)))
	return true
}
