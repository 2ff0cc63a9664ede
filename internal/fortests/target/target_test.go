package target

import (
	"math"
	"testing"
)

func TestOnlyAMetTargetMissedBeyondTheNoiseFails(t *testing.T) {
	for _, c := range []struct {
		target Target
		value  float64
		want   string
	}{
		{AtLeast(95), 95, "met"}, {AtMost(0), 0, "met"}, {AtMost(1).Missed(), 0.5, "met"},
		{AtLeast(95).Noise(1), 94.5, "missed, within the noise"}, {AtLeast(95).Noise(1), 93.9, regressed},
		{Between(98, 102), 103, regressed}, {AtMost(150).Missed(), 900, "missed, as is known"}, {AtMost(1).Missed(), math.NaN(), regressed},
	} {
		got := c.target.verdict(c.value)
		if got != c.want {
			t.Errorf("%v for %v: %s", c.value, c.target, got)
		}
	}
}
