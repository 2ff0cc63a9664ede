package sched

import (
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// Priority serves a class only while none before it in Order has a packet, so a
// busy class starves all that follow. Order holds each class once; the zero
// one goes by urgency.
type Priority struct {
	Order [packet.NumClasses]packet.Class
}

// NewScheduler implements qdisc.SchedulerConfig.
func (c Priority) NewScheduler() qdisc.Scheduler {
	if c == (Priority{}) {
		for class := range packet.NumClasses {
			c.Order[class] = class
		}
	}
	return &priority{c}
}

type priority struct{ Priority }

func (s *priority) Next(waiting qdisc.ClassSet) (class packet.Class) {
	for _, class = range s.Order {
		if waiting.Has(class) {
			break
		}
	}
	return class
}

func (*priority) Advance(*qdisc.Queues, time.Duration) {}

func (*priority) Charge(packet.Class, int) {}

func (*priority) Weight(packet.Class) int { return 0 }
