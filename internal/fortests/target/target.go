// Package target judges a benchmark's figures, and prints the lines from which
// scripts/bench-table makes its table.
//
// It may import nothing of the project's.
package target

import (
	"fmt"
	"math"
	"strings"
	"testing"
)

// Target is the range in which a figure should lie.
type Target struct {
	least, most, noise float64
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

func (t Target) String() string {
	switch {
	case math.IsInf(t.most, 1):
		return fmt.Sprint("at least ", t.least)
	case math.IsInf(t.least, -1):
		return fmt.Sprint("at most ", t.most)
	}
	return fmt.Sprint(t.least, " to ", t.most)
}

// A verdict is the last column of the table.
type verdict string

const (
	met         verdict = "met"
	withinNoise verdict = "MISSED, within the noise"
	knownMiss   verdict = "MISSED, as is known"
	missed      verdict = "MISSED: fails"
)

func (v verdict) fails() bool { return v == missed || v == worse || v == tooNoisy }

func (t Target) verdict(value float64) verdict {
	off := max(t.least-value, value-t.most)
	switch {
	case off <= 0:
		return met
	case off <= t.noise:
		return withinNoise
	}
	return missed
}

// Check reports a figure, and fails the benchmark if it misses the target beyond the noise.
func (t Target) Check(b *testing.B, value float64, unit string) {
	b.Helper()
	report(b, value, unit, t.String(), t.verdict(value))
}

// CheckKnownMiss reports a figure whose target the last release misses too. The comparison with that
// release decides whether the benchmark fails, so that the figure cannot get worse unnoticed.
func (t Target) CheckKnownMiss(b *testing.B, value float64, unit string, release Comparison) {
	b.Helper()
	v := t.verdict(value)
	if v != met && !math.IsNaN(value) {
		v = knownMiss
	}
	report(b, value, unit, t.String(), v)
	release.Check(b)
}

func report(b *testing.B, value float64, unit, want string, v verdict) {
	b.Helper()
	b.ReportMetric(value, unit)
	fmt.Printf("\nTARGET\t%s\t%.4g %s\t%s\t%s\n", strings.TrimPrefix(b.Name(), "Benchmark"), value, unit, want, v)
	if v.fails() {
		b.Fail()
	}
}
