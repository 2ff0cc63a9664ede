// Package target judges a benchmark's figures, and prints the lines from which
// scripts/bench-table makes its table.
//
// It may import nothing of the project's.
package target

import (
	"fmt"
	"math"
	"testing"
)

// Target is the range in which a figure should lie.
type Target struct {
	least, most, noise float64
	missed             bool
}

// AtLeast returns a target with no upper end.
func AtLeast(least float64) Target { return Between(least, math.Inf(1)) }

// AtMost returns a target with no lower end.
func AtMost(most float64) Target { return Between(math.Inf(-1), most) }

// Between returns a target that includes both its ends.
func Between(least, most float64) Target { return Target{least: least, most: most} }

// Noise says by how much, in its own unit, the figure varies between runs of the same code.
func (t Target) Noise(by float64) Target {
	t.noise = by
	return t
}

// Missed is for a target that is known to be missed. It fails no run.
func (t Target) Missed() Target {
	t.missed = true
	return t
}

func (t Target) String() string {
	switch {
	case math.IsInf(t.most, 1):
		return fmt.Sprint("at least ", t.least)
	case math.IsInf(t.least, -1):
		return fmt.Sprint("at most ", t.most)
	}
	return fmt.Sprint(t.least, " to ", t.most)
}

const regressed = "MISSED, and it used to be met"

func (t Target) verdict(value float64) string {
	off := max(t.least-value, value-t.most)
	switch {
	case off <= 0:
		return "met"
	case t.missed && !math.IsNaN(value):
		return "missed, as is known"
	case off <= t.noise:
		return "missed, within the noise"
	}
	return regressed
}

// Check reports a figure. It fails the benchmark if a target that is not marked as Missed is missed beyond the noise.
func (t Target) Check(b *testing.B, value float64, unit string) {
	b.Helper()
	b.ReportMetric(value, unit)
	verdict := t.verdict(value)
	fmt.Printf("\nTARGET\t%s\t%.4g %s\t%v\t%s\n", b.Name()[len("Benchmark"):], value, unit, t, verdict)
	if verdict == regressed {
		b.Fail()
	}
}
