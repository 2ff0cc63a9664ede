package qdisc

import "qrouter/packet"

// An Inspectable Marker or Queue shows its own state in the record of a run.
type Inspectable interface {
	// Inspect reports each variable once. It must change nothing.
	Inspect(report func(name string, value float64))
}

// An InspectableScheduler shows its state for each class.
type InspectableScheduler interface {
	Inspect(class packet.Class, report func(name string, value float64))
}

// The names of the variables that the built-in algorithms report.
const (
	// QueueAverage is in the unit of the queue's thresholds: bytes or packets.
	QueueAverage = "queue_average"
	// DropProbability is from 0 to 1. For RED it is Pb, before drops are spread evenly.
	DropProbability = "drop_probability"
	// Tokens are those of a marker's bucket for the whole class, in bytes, at its latest packet.
	Tokens = "tokens"
	// FuzzyState is from −1 (empty) to 1 (full).
	FuzzyState = "fuzzy_state"
)

// Inspect reports the variables of a class's markers, of its queue and of the scheduler.
func (pl *Pipeline) Inspect(class packet.Class, report func(name string, value float64)) {
	for _, marker := range pl.markers[class] {
		if m, ok := marker.(Inspectable); ok {
			m.Inspect(report)
		}
	}
	if q, ok := pl.queues[class].(Inspectable); ok {
		q.Inspect(report)
	}
	if s, ok := pl.scheduler.(InspectableScheduler); ok {
		s.Inspect(class, report)
	}
}
