package config

import (
	"slices"

	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/mark"
	"qrouter/qdisc/queue"
	"qrouter/qdisc/sched"
)

var classDefaults = [packet.NumClasses]struct {
	queue  string
	weight int
	marked bool
}{
	packet.EF:         {"fifo", 10, false},
	packet.AF4:        {"fqa", 4, false},
	packet.AF3:        {"rio", 4, true},
	packet.AF2:        {"rio", 4, true},
	packet.AF1:        {"rio", 4, true},
	packet.BestEffort: {"mfred", 3, false},
}

var allClasses = []packet.Class{packet.EF, packet.AF4, packet.AF3, packet.AF2, packet.AF1, packet.BestEffort}

const maxWeight = 1000

// readClasses reads the class and scheduler tables of a direction, which fall
// back on those at the root.
func readClasses(t, root *table, l link, cfg *qdisc.Config, described *Direction) {
	scheduler := t.table("scheduler", root)
	classes := t.table("class", root)
	var tables [packet.NumClasses]*table
	var weights, minWeights sched.Weights
	totalWeight := 0
	for class := range packet.NumClasses {
		tables[class] = classes.table(class.String())
		if t.doc.ignoresLiftedClasses {
			ignoreBelowLift(tables[class], t)
		}
		weights[class] = get(tables[class], "weight", intIn(1, maxWeight), classDefaults[class].weight)
		minWeights[class] = get(tables[class], "min_weight", intIn(1, weights[class]), 1)
		totalWeight += weights[class]
	}
	cfg.Scheduler, described.Scheduler = readScheduler(scheduler, l, weights, minWeights)
	cfg.HostShare = readHostShare(scheduler, t.has("scheduler") || root.has("scheduler"))

	for class := range packet.NumClasses {
		t := tables[class]
		if minWeights[class] > 1 { // a printed config has the default with any scheduler
			t.warnUnless(described.Scheduler == "fuzzy", "min_weight", "with the "+described.Scheduler+` scheduler: remove it, or set scheduler.type = "fuzzy"`)
		}
		described := &described.Classes[class]
		described.Weight = weights[class]
		cfg.Classes[class] = readQueue(t, l, classDefaults[class].queue, described)
		if class == packet.BestEffort {
			cfg.Background = get(t, "background", parseBool, !t.has("queue"))
		}
		share := l.rate * qdisc.Rate(weights[class]) / qdisc.Rate(totalWeight)
		// A class that only names its queue asks for its paper's, with fixed contracts.
		auto := cfg.Shaper.Shaped() && (!t.has("queue") || t.has("isolate"))
		cfg.Classes[class].Markers = readMarkers(t, class, l, share, auto, cfg.Shaper.Shaped() && classDefaults[class].marked, described)
		if rio, ok := cfg.Classes[class].Queue.(queue.RIO); ok {
			rio.FairColours = hasFairColours(cfg.Classes[class])
			cfg.Classes[class].Queue = rio
		}
	}
}

// hasFairColours reports whether the queue isolates the marker's users, each with its fair share as its contract.
func hasFairColours(class qdisc.ClassConfig) bool {
	return slices.ContainsFunc(class.Markers, func(marker qdisc.MarkerConfig) bool {
		m, ok := marker.(mark.UFTCM)
		return ok && m.Contract == mark.Auto && m.Auto == mark.AutoShare{Of: mark.Auto} && m.PerFlow == (class.Isolate == qdisc.ByFlows)
	})
}
