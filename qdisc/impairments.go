package qdisc

import (
	"math"
	"math/rand/v2"
	"time"
)

// impairmentState is what one packet's random choices leave for the next packet of its flow.
//
// A flow begins in a random state, as if the models had been running before it. Otherwise short flows
// would lose less than long ones.
type impairmentState struct {
	gilbert, fourState lossState
	// sinceEarly counts the packets since one was sent early.
	sinceEarly                              int
	jitter, loss, early, duplicate, corrupt lastDraw
}

// lastDraw is the latest random number of a correlated choice.
type lastDraw struct {
	value float64
	isSet bool
}

// lossState has the numbers of FourState. The Gilbert-Elliott model uses good and lostInBurst.
type lossState uint8

const (
	notBegun lossState = iota
	good
	receivedInBurst
	lostInBurst
	lostAlone
)

// choices makes the random choices for one packet.
type choices struct {
	line *Line
	flow *impairmentState
	rand *rand.Rand
}

func (c choices) happens(probability float64) bool {
	return probability > 0 && c.rand.Float64() < probability
}

// warmUpDraws is enough for a correlation of up to 99% to forget where it began.
const warmUpDraws = 200

// happensCorrelated is the kernel's get_crandom: see Correlation.
func (c choices) happensCorrelated(probability, correlation float64, last *lastDraw) bool {
	if probability == 0 || correlation == 0 {
		return c.happens(probability)
	}
	draws := 1
	if !last.isSet {
		*last = lastDraw{c.rand.Float64(), true}
		draws = warmUpDraws
	}
	for range draws {
		last.value = correlation*last.value + (1-correlation)*c.rand.Float64()
	}
	return last.value < probability
}

// CorrelatedShare estimates the share of packets that a probability really hits under a Correlation.
func CorrelatedShare(probability, correlation float64) float64 {
	const packets = 200_000
	c := choices{rand: rand.New(rand.NewPCG(1, 1))}
	var last lastDraw
	hits := 0
	for range packets {
		if c.happensCorrelated(probability, correlation, &last) {
			hits++
		}
	}
	return float64(hits) / packets
}

func (c choices) loses() bool {
	lostByFourState := c.losesByFourState()
	if c.isInBurst() {
		return c.happens(c.line.Burst.Loss) || lostByFourState
	}
	return c.happensCorrelated(c.line.Loss, c.line.Correlation.Loss, &c.flow.loss) || lostByFourState
}

// isInBurst takes one step in the Gilbert-Elliott model.
func (c choices) isInBurst() bool {
	burst := &c.line.Burst
	var inBurst bool
	switch {
	case burst.Start == 0:
		c.flow.gilbert = notBegun
		return false
	case c.flow.gilbert == lostInBurst:
		inBurst = !c.happens(burst.End)
	case c.flow.gilbert == notBegun && burst.End > 0:
		inBurst = c.happens(burst.Start / (burst.Start + burst.End))
	default:
		inBurst = c.happens(burst.Start)
	}
	c.flow.gilbert = good
	if inBurst {
		c.flow.gilbert = lostInBurst
	}
	return inBurst
}

func (c choices) losesByFourState() bool {
	model := &c.line.FourState
	if model.P13+model.P14 == 0 {
		c.flow.fourState = notBegun
		return false
	}
	if c.flow.fourState == notBegun {
		c.flow.fourState = model.stationary(c.rand.Float64())
	}
	c.flow.fourState = model.next(c.flow.fourState, c.rand.Float64())
	return c.flow.fourState == lostInBurst || c.flow.fourState == lostAlone
}

func (m *FourState) next(from lossState, random float64) lossState {
	switch {
	case from == good && random < m.P14:
		return lostAlone
	case from == good && random < m.P14+m.P13, from == receivedInBurst && random < m.P23:
		return lostInBurst
	case from == lostInBurst && random < m.P32:
		return receivedInBurst
	case from == lostInBurst && random < m.P32+m.P31, from == lostAlone:
		return good
	}
	return from
}

// stationary picks a state by the share of the time that the chain spends in it.
func (m *FourState) stationary(random float64) lossState {
	if m.P31 == 0 || m.P23 == 0 { // a burst may never end
		return good
	}
	weights := [...]float64{good: 1, receivedInBurst: m.P13 / m.P31 * m.P32 / m.P23, lostInBurst: m.P13 / m.P31, lostAlone: m.P14}
	random *= weights[good] + weights[receivedInBurst] + weights[lostInBurst] + weights[lostAlone]
	for state, weight := range weights {
		random -= weight
		if random < 0 {
			return lossState(state)
		}
	}
	return good
}

func (c choices) duplicates() bool {
	return c.happensCorrelated(c.line.Duplicate, c.line.Correlation.Duplicate, &c.flow.duplicate)
}

func (c choices) corrupts() bool {
	return c.happensCorrelated(c.line.Corrupt, c.line.Correlation.Corrupt, &c.flow.corrupt)
}

func (c choices) sendsEarly() bool {
	if c.line.Early == 0 {
		return false
	}
	c.flow.sinceEarly++
	if c.flow.sinceEarly < c.line.Gap || !c.happensCorrelated(c.line.Early, c.line.Correlation.Early, &c.flow.early) {
		return false
	}
	c.flow.sinceEarly = 0
	return true
}

// jitter correlates normal numbers, and maps them to the line's distribution (a Gaussian copula). Unlike
// averaging, that leaves the distribution as it is.
func (c choices) jitter() time.Duration {
	correlation := c.line.Correlation.Jitter
	switch {
	case c.line.Jitter == 0:
		return 0
	case correlation == 0:
		return c.line.Distribution.deviation(c.line.Jitter, c.rand.Float64())
	}
	normal := c.rand.NormFloat64()
	if c.flow.jitter.isSet {
		normal = correlation*c.flow.jitter.value + math.Sqrt(1-correlation*correlation)*normal
	}
	c.flow.jitter = lastDraw{normal, true}
	return c.line.Distribution.deviation(c.line.Jitter, math.Erfc(-normal/math.Sqrt2)/2)
}
