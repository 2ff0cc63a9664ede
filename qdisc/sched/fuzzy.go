package sched

import (
	"cmp"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// Fuzzy is the weighted round robin of Chung, Park, Kim and Chon, "Modified
// Fuzzy-based WRR Algorithm for QoS Guarantee in DiffServ Networks".
//
// Once a period it infers each queue's state, from −1 (empty) to 1 (full), and
// moves single units of weight as in section 3.4:
//
//	EF above High   borrows from the least congested AF class below Low, else from best effort
//	EF below Low    repays the most congested AF class first, best effort last
//	AF above High   borrows from the least congested AF class below Low
//	AF below Low    repays the most congested AF class
//
// The sum of the weights never changes. What is left at zero has the paper's value.
type Fuzzy struct {
	Base Weights
	// Min is the weight below which a class does not lend.
	Min Weights
	// Low and High are −0.8 and 0.6 in the paper. Low is above −1.
	Low, High float64
	// The period is MinPeriod after a change of weights, and doubles up to
	// MaxPeriod while there is none: 15 and 60 ms in the paper.
	MinPeriod, MaxPeriod time.Duration
	// Recall lets an AF class above High take back what it has lent. It goes beyond the paper, where a
	// class keeps borrowed weight for as long as it is congested.
	Recall bool
}

// NewScheduler implements qdisc.SchedulerConfig.
func (c Fuzzy) NewScheduler() qdisc.Scheduler {
	c = c.withDefaults()
	return &fuzzy{Fuzzy: c, drr: drr{weights: c.Base}, period: c.MinPeriod, due: c.MinPeriod}
}

func (c Fuzzy) withDefaults() Fuzzy {
	c.Base = cmp.Or(c.Base, Weights{10, 4, 4, 4, 4, 3}).atLeastOne()
	c.Min = c.Min.atLeastOne()
	if c.Low == 0 && c.High == 0 {
		c.Low = -0.8
		c.High = 0.6
	}
	c.MinPeriod = cmp.Or(c.MinPeriod, 15*time.Millisecond)
	c.MaxPeriod = cmp.Or(c.MaxPeriod, 4*c.MinPeriod)
	return c
}

type fuzzy struct {
	Fuzzy
	drr
	fill, state [packet.NumClasses]float64
	// regulated has the classes that are congested though their queues are short (see qdisc.Regulated).
	// They lend nothing, and recall what they have lent.
	regulated   qdisc.ClassSet
	period, due time.Duration
}

// Reconfigure implements qdisc.ReconfigurableScheduler.
func (s *fuzzy) Reconfigure(cfg qdisc.SchedulerConfig, now time.Duration) bool {
	c, ok := cfg.(Fuzzy)
	if !ok {
		return false
	}
	c = c.withDefaults()
	if c.Base != s.Base || c.Min != s.Min {
		s.weights = c.Base // what was borrowed was measured against the old weights
	}
	s.Fuzzy = c
	s.period = min(max(s.period, c.MinPeriod), c.MaxPeriod)
	s.due = min(s.due, now+s.period)
	return true
}

// Advance runs the periods that have ended. The queues have not changed since the last call, so the
// result is the same as with a timer, and an idle router need not wake up.
func (s *fuzzy) Advance(queues *qdisc.Queues, now time.Duration) {
	for s.due <= now {
		fill := s.fill
		weights := s.weights
		s.observe(queues)
		s.moveWeights()
		switch {
		case s.weights != weights:
			s.period = s.MinPeriod
		case s.period < s.MaxPeriod:
			s.period = min(2*s.period, s.MaxPeriod)
		case s.fill == fill && s.regulated == 0:
			s.due = now - (now-s.due)%s.period // nothing changes, so skip the remaining periods
		}
		s.due += s.period
	}
}

// Inspect implements qdisc.InspectableScheduler.
func (s *fuzzy) Inspect(class packet.Class, report func(string, float64)) {
	report(qdisc.FuzzyState, s.state[class])
}

func (s *fuzzy) observe(queues *qdisc.Queues) {
	s.regulated = 0
	for class, queue := range queues {
		if r, ok := queue.(qdisc.Regulated); ok && r.Congested(s.due) {
			s.regulated = s.regulated.With(packet.Class(class))
		}
		fill := min(queue.Fill(), 1)
		s.state[class] = congestion(fill, fill-s.fill[class])
		s.fill[class] = fill
	}
}

// noClass is the result of a search that finds no class.
const noClass = packet.NumClasses

func (s *fuzzy) moveWeights() {
	s.adjustEF()
	for class := packet.AF4; class <= packet.AF1; class++ {
		s.adjustAF(class)
	}
}

func (s *fuzzy) adjustEF() {
	switch {
	case s.state[packet.EF] > s.High:
		if !s.move(s.leastCongestedAF(s.hasSpare), packet.EF) && s.canLend(packet.BestEffort) {
			s.move(packet.BestEffort, packet.EF)
		}
	case s.state[packet.EF] < s.Low && s.hasBorrowed(packet.EF):
		// Whatever EF has borrowed beyond what best effort has lent came from the AF classes.
		if s.surplus(packet.EF)+s.surplus(packet.BestEffort) > 0 {
			s.move(packet.EF, s.mostCongestedAF(s.hasLent))
		} else {
			s.move(packet.EF, packet.BestEffort)
		}
	}
}

func (s *fuzzy) adjustAF(class packet.Class) {
	switch {
	case s.state[class] > s.High:
		if !s.move(s.leastCongestedAF(s.hasSpare), class) && s.Recall && s.hasLent(class) {
			s.move(s.holderOfAFWeight(), class)
		}
	case s.regulated.Has(class) && s.Recall && s.hasLent(class):
		s.move(s.holderOfAFWeight(), class)
	case s.state[class] < s.Low && s.hasBorrowed(class):
		s.move(class, s.mostCongestedAF(s.hasLent))
	}
}

// holderOfAFWeight returns a class that holds weight of an AF class, EF last.
func (s *fuzzy) holderOfAFWeight() packet.Class {
	class := s.leastCongestedAF(s.hasBorrowed)
	if class != noClass {
		return class
	}
	return packet.EF
}

func (s *fuzzy) move(from, to packet.Class) bool {
	if from == noClass || to == noClass {
		return false
	}
	s.weights[from]--
	s.weights[to]++
	return true
}

func (s *fuzzy) surplus(class packet.Class) int      { return s.weights[class] - s.Base[class] }
func (s *fuzzy) hasBorrowed(class packet.Class) bool { return s.surplus(class) > 0 }
func (s *fuzzy) hasLent(class packet.Class) bool     { return s.surplus(class) < 0 }
func (s *fuzzy) canLend(class packet.Class) bool     { return s.weights[class] > s.Min[class] }

func (s *fuzzy) hasSpare(class packet.Class) bool {
	return s.state[class] < s.Low && s.canLend(class) && !s.regulated.Has(class)
}

// leastCongestedAF prefers the less urgent of two equally congested classes.
func (s *fuzzy) leastCongestedAF(eligible func(packet.Class) bool) packet.Class {
	found := noClass
	for class := packet.AF4; class <= packet.AF1; class++ {
		if eligible(class) && (found == noClass || s.state[class] <= s.state[found]) {
			found = class
		}
	}
	return found
}

// mostCongestedAF prefers the more urgent of two equally congested classes.
func (s *fuzzy) mostCongestedAF(eligible func(packet.Class) bool) packet.Class {
	found := noClass
	for class := packet.AF4; class <= packet.AF1; class++ {
		if eligible(class) && (found == noClass || s.state[class] > s.state[found]) {
			found = class
		}
	}
	return found
}
