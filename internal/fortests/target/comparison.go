package target

import (
	"fmt"
	"math"
	"testing"
)

// Better says in which direction a figure improves.
type Better int

// A rate is better when it is higher, and a cost when it is lower.
const (
	Higher Better = 1
	Lower  Better = -1
)

// A Comparison has a positive figure of this build and of the last release, round by round. The two must
// have taken turns, so that the machine's drift cancels in each round's ratio.
type Comparison struct {
	Unit              string
	Better            Better
	Current, Released []float64
	// Accepted, unless 0, is a worse ratio to the release that is the known cost of a feature or a fix. A figure within
	// it is reported as worse, but fails the benchmark only beyond it.
	Accepted float64
}

// MinRounds is the fewest from which a Comparison estimates the noise. With fewer, one disturbed round would make it too noisy.
const MinRounds = 6

const (
	// Rounds that agree exactly, as those at a shaper's rate do, would make any difference significant.
	leastMargin = 1.02
	// Rounds that would hide a doubling check nothing.
	mostMargin = 2
)

const (
	worse         verdict = "WORSE than the release: fails"
	worseAccepted verdict = "WORSE than the release, by an accepted cost"
	tooNoisy      verdict = "TOO NOISY, or too few rounds: fails"
)

// studentT has the 99.9th percentile of Student's t-distribution, from MinRounds-1 degrees of freedom on.
// A run makes dozens of comparisons, so a lower percentile would fail many runs by chance.
var studentT = []float64{5.893, 5.208, 4.785, 4.501, 4.297, 4.144, 4.025, 3.930, 3.852, 3.787}

// ratio returns the geometric mean of the rounds' ratios, and the factor by which chance may have moved it:
// a one-sided paired t-test on their logarithms.
func (c Comparison) ratio() (ratio, margin float64) {
	if len(c.Current) < MinRounds || len(c.Current) != len(c.Released) {
		return math.NaN(), math.NaN()
	}
	n := float64(len(c.Current))
	logs := make([]float64, len(c.Current))
	var mean, variance float64
	for i := range logs {
		logs[i] = math.Log(c.Current[i] / c.Released[i])
		mean += logs[i] / n
	}
	for _, one := range logs {
		variance += (one - mean) * (one - mean) / (n - 1)
	}
	t := studentT[min(len(logs)-MinRounds, len(studentT)-1)]
	return math.Exp(mean), max(math.Exp(t*math.Sqrt(variance/n)), leastMargin)
}

func (c Comparison) verdict() verdict {
	ratio, margin := c.ratio()
	gain := math.Pow(ratio, float64(c.Better))
	switch {
	case gain < 1/margin:
		acceptedGain := math.Pow(c.Accepted, float64(c.Better))
		if c.Accepted != 0 && margin <= mostMargin && gain >= acceptedGain/margin {
			return worseAccepted
		}
		return worse
	case gain/margin > 1 || margin <= mostMargin:
		return met
	}
	return tooNoisy // also for NaN
}

// Check reports the ratio to the release, and fails the benchmark if it is worse beyond the noise of the rounds.
func (c Comparison) Check(b *testing.B) {
	b.Helper()
	ratio, margin := c.ratio()
	want := fmt.Sprintf("at most %.2f", margin)
	if c.Better == Higher {
		want = fmt.Sprintf("at least %.2f", 1/margin)
	}
	if c.Accepted != 0 {
		want += fmt.Sprintf(" (accepted: %.2f times that)", c.Accepted)
	}
	report(b, ratio, c.Unit+"-x-release", want, c.verdict())
}
