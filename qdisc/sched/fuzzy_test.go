package sched

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// gauge is a queue of which only the fill matters.
type gauge struct {
	qdisc.Queue
	fill float64
}

func (g gauge) Fill() float64 { return g.fill }

type fills = [packet.NumClasses]float64

func queuesAt(levels fills) *qdisc.Queues {
	var queues qdisc.Queues
	for class, fill := range levels {
		queues[class] = gauge{fill: fill}
	}
	return &queues
}

func paperFuzzy() *fuzzy {
	return Fuzzy{
		Base: paperWeights, Min: Weights{1, 1, 1, 1, 1, 1}, Low: -0.8, High: 0.6,
		MinPeriod: 15 * time.Millisecond, MaxPeriod: 60 * time.Millisecond,
	}.NewScheduler().(*fuzzy)
}

func TestOnePeriodOfLending(t *testing.T) {
	// In the order EF, AF4, AF3, AF2, AF1, BE.
	for name, c := range map[string]struct {
		levels        fills
		before, after Weights
	}{
		"EF borrows from the calmest AF":      {fills{1, 0.02, 0, 0.5, 0.5, 0}, paperWeights, Weights{11, 4, 3, 4, 4, 3}},
		"EF borrows from BE if none is":       {fills{1, 0.5, 0.5, 0.5, 0.5, 1}, paperWeights, Weights{11, 4, 4, 4, 4, 2}},
		"BE keeps its minimum":                {fills{1, 0.5, 0.5, 0.5, 0.5, 0}, Weights{12, 4, 4, 4, 4, 1}, Weights{12, 4, 4, 4, 4, 1}},
		"EF between the thresholds keeps":     {fills{0.5, 0, 0, 0, 0, 1}, Weights{12, 3, 4, 4, 4, 2}, Weights{12, 3, 4, 4, 4, 2}},
		"EF repays the busiest AF first":      {fills{0, 0.3, 0.5, 0, 0, 1}, Weights{13, 3, 3, 4, 4, 2}, Weights{12, 3, 4, 4, 4, 2}},
		"EF repays BE last":                   {fills{}, Weights{11, 4, 4, 4, 4, 2}, paperWeights},
		"AF borrows from AF":                  {fills{0, 0.5, 0.5, 0, 1, 0}, paperWeights, Weights{10, 4, 4, 3, 5, 3}},
		"AF does not borrow from EF or BE":    {fills{0, 0.5, 0.5, 0.5, 1, 0}, paperWeights, paperWeights},
		"AF repays":                           {fills{0, 0.5, 0.5, 0.5, 0, 0}, Weights{10, 4, 4, 3, 5, 3}, paperWeights},
		"a busy class keeps its extra weight": {fills{1, 1, 0.5, 1, 1, 0}, Weights{13, 3, 4, 3, 5, 1}, Weights{13, 3, 4, 3, 5, 1}},
		"BE never borrows":                    {fills{0, 0, 0, 0, 0, 1}, paperWeights, paperWeights},
	} {
		s := paperFuzzy()
		s.weights = c.before
		s.fill = c.levels
		s.Advance(queuesAt(c.levels), s.due)
		if s.weights != c.after {
			t.Errorf("%s: %v, want %v", name, s.weights, c.after)
		}
	}
}

func TestRecallTakesFromAFFirstAndThenFromEF(t *testing.T) {
	s := paperFuzzy()
	levels := fills{1, 1, 0.5, 0.5, 1, 0}
	s.Recall = true
	s.weights = Weights{13, 2, 4, 4, 5, 1}
	s.fill = levels
	for _, want := range []Weights{{13, 3, 4, 4, 4, 1}, {12, 4, 4, 4, 4, 1}, {12, 4, 4, 4, 4, 1}} {
		s.Advance(queuesAt(levels), s.due)
		if s.weights != want {
			t.Fatalf("%v, want %v", s.weights, want)
		}
	}
}

func TestThePeriodIsShortAfterAChangeAndLongWithout(t *testing.T) {
	s := paperFuzzy()
	var periods []time.Duration
	for _, ef := range []float64{0, 0, 0, 1, 1, 0.5, 0.5} {
		s.Advance(queuesAt(fills{ef}), s.due)
		periods = append(periods, s.period/time.Millisecond)
	}
	want := []time.Duration{30, 60, 60, 15, 15, 30, 60}
	if !slices.Equal(periods, want) {
		t.Errorf("periods of %d ms, want %d", periods, want)
	}
}

func TestWeightsKeepTheirSumAndReturnToBase(t *testing.T) {
	for seed := range uint64(30) {
		rng := rand.New(rand.NewPCG(seed, 0))
		s := paperFuzzy()
		s.Recall = seed%2 == 0
		var now time.Duration
		var levels fills
		for range 300 {
			levels[rng.IntN(len(levels))] = []float64{0, 1, rng.Float64()}[rng.IntN(3)]
			now += time.Duration(rng.IntN(100)) * time.Millisecond
			s.Advance(queuesAt(levels), now)
			sum := 0
			for _, weight := range s.weights {
				sum += weight
			}
			if sum != 29 || slices.Min(s.weights[:]) < 1 || s.weights[packet.EF] < 10 || s.weights[packet.BestEffort] > 3 {
				t.Fatalf("seed %d: weights %v", seed, s.weights)
			}
		}
		s.Advance(queuesAt(fills{}), now+10_000*time.Hour)
		if s.weights != paperWeights {
			t.Errorf("seed %d: weights %v after a long rest", seed, s.weights)
		}
	}
}
