package target

import (
	"math"
	"testing"
)

func TestOnlyATargetMissedBeyondTheNoiseFails(t *testing.T) {
	for _, c := range []struct {
		target Target
		value  float64
		want   verdict
	}{
		{AtLeast(95), 95, met}, {AtMost(0), 0, met},
		{AtLeast(95).Noise(1), 94.5, withinNoise}, {AtLeast(95).Noise(1), 93.9, missed},
		{Between(98, 102), 103, missed}, {AtMost(150), 900, missed}, {AtMost(1), math.NaN(), missed},
	} {
		got := c.target.verdict(c.value)
		if got != c.want || got.fails() != (c.want == missed) {
			t.Errorf("%v for %v: %s", c.value, c.target, got)
		}
	}
}
