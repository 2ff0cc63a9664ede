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
	return &wrr{deficitRounds{weights: c.Weights.atLeastOne()}}
}

type wrr struct{ deficitRounds }

func (*wrr) Advance(*qdisc.Queues, time.Duration) {}
