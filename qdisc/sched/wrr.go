package sched

import (
	"time"

	"qrouter/qdisc"
)

// WRR is weighted round robin over bytes, with weights that never change. Each
// class is sure of its share, and gets no more while the others use theirs.
type WRR struct{ Weights Weights }

// NewScheduler implements qdisc.SchedulerConfig.
func (c WRR) NewScheduler() qdisc.Scheduler {
	return &wrr{drr{weights: c.Weights.atLeastOne()}}
}

type wrr struct{ drr }

func (*wrr) Advance(*qdisc.Queues, time.Duration) {}

// Reconfigure implements qdisc.ReconfigurableScheduler.
func (s *wrr) Reconfigure(cfg qdisc.SchedulerConfig, _ time.Duration) bool {
	c, ok := cfg.(WRR)
	if ok {
		s.weights = c.Weights.atLeastOne()
	}
	return ok
}
