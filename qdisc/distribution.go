package qdisc

import (
	"math"
	"time"
)

// Distribution is the shape of a random deviation. The shapes and their scales are netem's.
type Distribution uint8

// The distributions.
const (
	Uniform      Distribution = iota // from −1 to 1
	Normal                           // with a standard deviation of 1
	Pareto                           // of shape 3, with a long tail upwards
	ParetoNormal                     // a quarter of Normal's quantile, and three quarters of Pareto's
)

func (d Distribution) String() string {
	return [...]string{"uniform", "normal", "pareto", "paretonormal"}[d]
}

// maxDeviation is where netem cuts the tails off.
const maxDeviation = 4

// quantile returns the deviation below which that share of the distribution lies.
func (d Distribution) quantile(share float64) float64 {
	switch d {
	case Normal:
		return min(max(math.Sqrt2*math.Erfinv(2*share-1), -maxDeviation), maxDeviation)
	case Pareto:
		const mean, scale = 1.5, 4.0 / 3
		return min(scale*(1/math.Cbrt(1-share)-mean), maxDeviation)
	case ParetoNormal:
		return (Normal.quantile(share) + 3*Pareto.quantile(share)) / 4
	}
	return 2*share - 1
}

// deviation turns a uniform random number from 0 to 1 into a time.
func (d Distribution) deviation(jitter time.Duration, random float64) time.Duration {
	return time.Duration(float64(jitter) * d.quantile(random))
}
