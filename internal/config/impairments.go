package config

import (
	"math"
	"strconv"
	"strings"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// lineReader reads the keys for delay, loss and the like, which a link and a rule have in common.
type lineReader struct {
	*table
	// printsDefaults is not set for a rule, where a key that is left out can come from a later rule.
	printsDefaults bool
}

// impairment reads a key. One that a netem line has given is printed as that line.
func impairment[T any](r lineReader, key string, parse parser[T], fallback T, isCommon bool) T {
	value, isGiven := peek(r.table, key, parse)
	if !isGiven {
		value = fallback
	}
	if !r.isFromNetem(key) && (isGiven || isCommon && r.printsDefaults) {
		r.out.record(key, literal(value))
	}
	return value
}

// Whether a key is printed even if it has its default.
const common, rare = true, false

func (r lineReader) percent(key string, fallback Percent, isCommon bool) float64 {
	return float64(impairment(r, key, parsePercent, fallback, isCommon))
}

const (
	defaultBurstEnd, defaultBurstLoss = 0.25, 1
	minReorderDelay                   = 10 * time.Millisecond
)

// read leaves Seed and Netem to its caller.
func (r lineReader) read() (l qdisc.Line) {
	r.readDelay(&l)
	r.readLoss(&l)
	r.readReordering(&l)
	l.Duplicate = r.percent("duplicate", 0, common)
	l.Correlation.Duplicate = r.correlation("duplicate_correlation", "duplicate", l.Duplicate)
	l.Corrupt = r.percent("corrupt", 0, common)
	l.Correlation.Corrupt = r.correlation("corrupt_correlation", "corrupt", l.Corrupt)
	l.Slot = impairment(r, "slot", parseSlot, slotText{}, rare).slot
	return l
}

func (r lineReader) readDelay(l *qdisc.Line) {
	l.Delay = impairment(r, "delay", parseDelay, 0, common)
	parseJitter := func(text string) (time.Duration, error) {
		jitter, err := parseDelay(text)
		if r.depth("delay") < r.depth("jitter") { // a profile's jitter gives way to a shorter delay
			jitter = min(jitter, l.Delay)
		}
		return jitter, err
	}
	l.Jitter = impairment(r, "jitter", parseJitter, 0, common)
	switch {
	case l.Jitter <= l.Delay || r.isFromNetem("jitter"):
	case r.printsDefaults && !r.has("distribution"):
		r.errorf("jitter", "%v is more than the delay of %v, and no packet can arrive before it left: raise the delay, or give a distribution to have it cut off at 0", l.Jitter, l.Delay)
	case r.printsDefaults || r.has("delay"):
		r.warnf("jitter", "is more than the delay of %v: a delay that would be negative is 0, so the mean is higher", l.Delay)
	}
	l.Distribution = impairment(r, "distribution", parseDistribution, qdisc.Uniform, rare)
	// Keeping the order would give the delays another distribution than the one that is asked for.
	l.JitterReorders = !impairment(r, "keep_order", parseBool, !r.has("distribution"), rare)
	l.Correlation.Jitter = r.percent("jitter_correlation", 0, rare)
	for _, key := range []string{"distribution", "keep_order", "jitter_correlation"} {
		r.warnUnless(l.Jitter > 0, key, "without jitter")
	}
}

var parseDistribution = oneOf(qdisc.Uniform, qdisc.Normal, qdisc.Pareto, qdisc.ParetoNormal)

func (r lineReader) readLoss(l *qdisc.Line) {
	l.Loss = r.percent("loss", 0, common)
	l.Correlation.Loss = r.correlation("loss_correlation", "loss", l.Loss)
	l.Burst.Start = r.percent("burst_start", 0, common)
	l.Burst.End = r.percent("burst_end", defaultBurstEnd, common)
	l.Burst.Loss = r.percent("burst_loss", defaultBurstLoss, common)
	r.warnUnless(l.Burst.Start > 0 || l.Burst.End == defaultBurstEnd, "burst_end", "without burst_start")
	r.warnUnless(l.Burst.Start > 0 || l.Burst.Loss == defaultBurstLoss, "burst_loss", "without burst_start")
	l.FourState = impairment(r, "loss_state", parseFourState, fourStateText{}, rare).model
	l.ECN = impairment(r, "loss_ecn", parseBool, false, rare)
	loses := l.Loss+l.Burst.Start+l.FourState.P13+l.FourState.P14 > 0
	r.warnUnless(loses || !l.ECN, "loss_ecn", "without loss, burst_start or loss_state")
}

func (r lineReader) readReordering(l *qdisc.Line) {
	l.Reorder = r.percent("reorder", 0, common)
	usualDelay := max(l.Delay, minReorderDelay)
	l.ReorderDelay = impairment(r, "reorder_delay", parseDelay, usualDelay, common)
	r.warnUnless(l.Reorder > 0 || l.ReorderDelay == usualDelay, "reorder_delay", "without reorder")
	r.warnUnless(l.Reorder == 0 || l.ReorderDelay > 0, "reorder", "with a reorder_delay of 0")
	l.Early = r.percent("reorder_early", 0, rare)
	l.Gap = impairment(r, "reorder_gap", intIn(1, math.MaxInt32), 0, rare)
	l.Correlation.Early = r.correlation("reorder_correlation", "reorder_early", l.Early)
	r.warnUnless(l.Early > 0, "reorder_gap", "without reorder_early")
	if r.printsDefaults { // a rule can skip the delay of another
		r.warnUnless(l.Early == 0 || l.Delay+l.Jitter > 0, "reorder_early", "without a delay to skip")
	}
}

// correlation warns if netem's kind of correlation moves a probability by more than a tenth, as it mostly does.
func (r lineReader) correlation(key, of string, probability float64) float64 {
	correlation := r.percent(key, 0, rare)
	if correlation == 0 {
		return 0
	}
	r.warnUnless(probability > 0, key, "without "+of)
	share := qdisc.CorrelatedShare(probability, correlation)
	if math.Abs(share-probability) <= probability/10 {
		return correlation
	}
	about := "about " + strconv.FormatFloat(100*share, 'g', 2, 64) + "%"
	if share < 0.0001 { // the estimate has too few hits
		about = "less than 0.01%"
	}
	advice := "leave the correlation out"
	if of == "loss" {
		advice = "for bursts, use netem's gemodel or burst_start"
	}
	option := strings.TrimSuffix(of, "_early")
	r.warnf(key, "turns %s %v into %s, as a correlation of %v does in netem: %s", option, Percent(probability), about, Percent(correlation), advice)
	return correlation
}

// readSeed returns 0 if the key is not given.
func (r lineReader) readSeed(d packet.Direction) uint64 {
	seed := impairment(r, "seed", ParseSeed, 0, rare)
	if !r.has("seed") {
		return 0
	}
	return seed.forLine(d)
}
