package qdisc

import (
	"time"

	"qrouter/packet"
)

// usagePeriod is how often what the classes can get is worked out anew.
const usagePeriod = 100 * time.Millisecond

// usage measures how the classes have used the link, and so what each can get.
type usage struct {
	since, next time.Duration
	// Bytes since then, as the link and as IP counts them.
	wire, ip  [packet.NumClasses]int64
	available [packet.NumClasses]Rate
}

func (u *usage) served(p *packet.Packet, wireBytes int) {
	u.wire[p.Class] += int64(wireBytes)
	u.ip[p.Class] += int64(p.Size())
}

// update gives each class what the others have left, and at least its part by
// weight beside them as far as they have used theirs.
func (u *usage) update(link Rate, scheduler Scheduler, now time.Duration) {
	var used, weights [packet.NumClasses]float64
	for class := range packet.NumClasses {
		used[class] = 8 * float64(u.wire[class]) / max(now-u.since, usagePeriod).Seconds()
		weights[class] = float64(scheduler.Weight(class))
	}
	next := usage{since: now, next: now + usagePeriod}
	for class := range packet.NumClasses {
		rate := obtainable(class, float64(link), used, &weights)
		if u.wire[class] > 0 {
			rate *= float64(u.ip[class]) / float64(u.wire[class])
		}
		next.available[class] = min(max(Rate(rate), Kbit), link)
	}
	*u = next
}

// obtainable is the class's weighted max-min share if it wanted everything, and
// the others what they have used. Without weights, it is what they have left.
func obtainable(class packet.Class, link float64, used [packet.NumClasses]float64, weights *[packet.NumClasses]float64) float64 {
	used[class] = 0
	for {
		total := weights[class]
		for other, rate := range used {
			if rate > 0 {
				total += weights[other]
			}
		}
		before := used
		for other, rate := range used {
			if total == 0 || rate <= link*weights[other]/total {
				link, used[other] = link-rate, 0
			}
		}
		switch {
		case total == 0:
			return link
		case used == before:
			return link * weights[class] / total
		}
	}
}

// capacity is one class's view of the usage.
type capacity struct {
	*Pipeline
	class packet.Class
}

func (c capacity) Available(now time.Duration) Rate {
	if now >= c.usage.next {
		c.usage.update(c.pacer.MeanRate(), c.scheduler, now)
	}
	return c.usage.available[c.class]
}
