package target

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestAComparisonFailsOnlyBeyondTheNoiseOfItsRounds(t *testing.T) {
	steady := func(value float64) []float64 { return slices.Repeat([]float64{value}, MinRounds) }
	noisy := []float64{150, 171, 139, 160, 144, 155}
	for _, c := range []struct {
		name              string
		better            Better
		current, released []float64
		want              verdict
	}{
		{"six times the time", Lower, []float64{900, 870, 1010, 880, 930, 905}, noisy, worse},
		{"six times the rate", Higher, []float64{900, 870, 1010, 880, 930, 905}, noisy, met},
		{"half the rate", Higher, steady(75), noisy, worse},
		{"noise", Lower, []float64{165, 150, 158, 149, 162, 151}, noisy, met},
		{"a tenth more while the machine drifts", Lower, []float64{110, 221, 164, 331, 132, 199}, []float64{100, 200, 150, 300, 120, 180}, worse},
		{"one disturbed round", Lower, []float64{150, 171, 240, 160, 144, 155}, noisy, met},
		{"steady and nearly equal", Higher, steady(964), steady(965), met},
		{"steady and 3% less", Higher, steady(935), steady(965), worse},
		{"rounds that would hide a doubling", Lower, []float64{50, 900, 100, 600, 150, 40}, noisy, tooNoisy},
		{"noisy but clearly better", Lower, []float64{5, 12, 4, 9, 15, 3}, noisy, met},
		{"nothing arrived", Higher, steady(0), noisy, tooNoisy},
		{"not a number", Lower, steady(math.NaN()), noisy, tooNoisy},
		{"too few rounds", Lower, noisy[1:], noisy[1:], tooNoisy},
		{"no release", Lower, noisy, nil, tooNoisy},
	} {
		got := Comparison{Better: c.better, Current: c.current, Released: c.released}.verdict()
		if got != c.want || got.fails() == (c.want == met) {
			t.Errorf("%s: %s, want %s", c.name, got, c.want)
		}
	}
}

func TestAnAcceptedCostIsReportedAndBounded(t *testing.T) {
	steady := func(value float64) []float64 { return slices.Repeat([]float64{value}, MinRounds) }
	for _, c := range []struct {
		better            Better
		accepted, current float64
		want              verdict
	}{
		{Lower, 1.3, 100, met}, {Lower, 1.3, 130, worseAccepted}, {Lower, 1.3, 140, worse},
		{Higher, 0.75, 100, met}, {Higher, 0.75, 75, worseAccepted}, {Higher, 0.75, 70, worse},
	} {
		got := Comparison{Better: c.better, Accepted: c.accepted, Current: steady(c.current), Released: steady(100)}.verdict()
		if got != c.want || got.fails() != (c.want == worse) {
			t.Errorf("%v against 100, with %v accepted: %s, want %s", c.current, c.accepted, got, c.want)
		}
	}
}

func TestHowOftenAComparisonFailsOnANoisyMachine(t *testing.T) {
	const runs, rounds = 2000, 8
	rng := rand.New(rand.NewPCG(1, 1))
	failures := func(slowdown float64) (count int) {
		for range runs {
			c := Comparison{Better: Lower}
			for range rounds {
				drift := 1 + rng.Float64()
				c.Current = append(c.Current, slowdown*drift*(1+0.05*rng.NormFloat64()))
				c.Released = append(c.Released, drift*(1+0.05*rng.NormFloat64()))
			}
			if c.verdict().fails() {
				count++
			}
		}
		return count
	}
	equal, slower := failures(1), failures(1.25)
	if equal > runs/200 || slower < runs*98/100 {
		t.Errorf("of %d runs, %d fail for equal builds and %d for one that takes a quarter longer", runs, equal, slower)
	}
}
