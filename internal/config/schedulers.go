package config

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"qrouter/qdisc"
	"qrouter/qdisc/sched"
)

var schedulers = map[string]func(t *table, l link, weights, minWeights sched.Weights) qdisc.SchedulerConfig{
	"fuzzy": readFuzzy,
	"wrr": func(_ *table, _ link, weights, _ sched.Weights) qdisc.SchedulerConfig {
		return sched.WRR{Weights: weights}
	},
	"priority": readPriority,
}

func readScheduler(t *table, l link, weights, minWeights sched.Weights) (_ qdisc.SchedulerConfig, name string) {
	for _, read := range schedulers {
		t.collectKeys(func(t *table) { read(t, l, weights, minWeights) })
	}
	name = get(t, "type", keyOf(schedulers), "fuzzy")
	return schedulers[name](t, l, weights, minWeights), name
}

// readHostShare sets no limit where the owner has said how the link is to be shared.
func readHostShare(t *table, hasTable bool) float64 {
	share := Percent(0.55)
	if hasTable {
		share = 1
	}
	share = get(t, "host_share", parsePercent, share)
	switch {
	case share <= 0.5:
		t.errorf("host_share", `%v is too low, since two hosts must be able to fill the link: give more than "50%%", or "100%%" for no limit`, share)
	case share == 1:
		return 0
	}
	return float64(share)
}

func readPriority(t *table, _ link, _, _ sched.Weights) qdisc.SchedulerConfig {
	var s sched.Priority
	order := list(t, "order", oneOf(allClasses...), allClasses...)
	copy(s.Order[:], order)
	if !slices.Equal(slices.Sorted(slices.Values(order)), allClasses) {
		t.errorf("order", "must name each class once, as in %s", listLiteral(allClasses))
	}
	return s
}

func readFuzzy(t *table, _ link, weights, minWeights sched.Weights) qdisc.SchedulerConfig {
	s := sched.Fuzzy{
		Base:      weights,
		Min:       minWeights,
		Low:       get(t, "low", parseState, -0.8),
		High:      get(t, "high", parseState, 0.6),
		MinPeriod: get(t, "min_period", parseDuration, 15*time.Millisecond),
	}
	s.MaxPeriod = get(t, "max_period", parseDuration, 4*s.MinPeriod)
	s.Recall = get(t, "recall", parseBool, true)
	if s.Low >= s.High {
		t.errorfAny([]string{"low", "high"}, "low (%v) must be below high (%v)", s.Low, s.High)
	}
	if s.MinPeriod < time.Millisecond || s.MinPeriod > s.MaxPeriod {
		t.errorfAny([]string{"min_period", "max_period"}, "min_period (%v) must be from 1ms to max_period (%v)", s.MinPeriod, s.MaxPeriod)
	}
	return s
}

func parseState(text string) (float64, error) {
	state, err := strconv.ParseFloat(text, 64)
	if inRange := -0.99 <= state && state <= 0.99; err != nil || !inRange {
		return 0, fmt.Errorf("%q is not a number from -0.99 to 0.99: -1 is an empty queue and 1 a full one", text)
	}
	return state, nil
}
