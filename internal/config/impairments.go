package config

import (
	"cmp"
	"fmt"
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
	if l.Jitter > l.Delay && (r.printsDefaults || r.has("delay")) && !r.isFromNetem("jitter") {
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
	r.warnUnless(l.Early == 0 || l.Delay+l.Jitter > 0 || !r.printsDefaults, "reorder_early", "without a delay to skip")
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

// Seed is the key seed.
type Seed uint64

func parseSeed(text string) (Seed, error) {
	seed, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number from 0 to %d", text, uint64(math.MaxUint64))
	}
	return Seed(seed), nil
}

// forLine returns a qdisc.Line's Seed, which is not 0, and not the same for both directions.
func (s Seed) forLine(d packet.Direction) uint64 { return cmp.Or(2*uint64(s)+uint64(d)+1, 1) }

// readSeed returns 0 if the key is not given.
func (r lineReader) readSeed(d packet.Direction) uint64 {
	seed := impairment(r, "seed", parseSeed, 0, rare)
	if !r.has("seed") {
		return 0
	}
	return seed.forLine(d)
}

// DescribeLine returns the settings that do something, each as a key and its value.
func DescribeLine(l *qdisc.Line) (settings []string) {
	add := func(applies bool, format string, args ...any) {
		if applies {
			settings = append(settings, fmt.Sprintf(format, args...))
		}
	}
	addChance := func(key string, probability, correlation float64) {
		add(probability > 0 && correlation == 0, "%s %v", key, Percent(probability))
		add(probability > 0 && correlation > 0, "%s %v with correlation %v", key, Percent(probability), Percent(correlation))
	}
	add(l.Delay > 0, "delay %v", l.Delay)
	if l.Jitter > 0 {
		add(true, "jitter %v", l.Jitter)
		add(l.Distribution != qdisc.Uniform, "distribution %v", l.Distribution)
		add(l.JitterReorders, "keep_order false")
		addChance("jitter_correlation", l.Correlation.Jitter, 0)
	}
	addChance("loss", l.Loss, l.Correlation.Loss)
	add(l.Burst.Start > 0, "burst_start %v, burst_end %v, burst_loss %v", Percent(l.Burst.Start), Percent(l.Burst.End), Percent(l.Burst.Loss))
	add(l.FourState.P13+l.FourState.P14 > 0, "loss_state %v", fourStateText{l.FourState})
	add(l.ECN, "loss_ecn true")
	add(l.Reorder > 0, "reorder %v, reorder_delay %v", Percent(l.Reorder), l.ReorderDelay)
	addChance("reorder_early", l.Early, l.Correlation.Early)
	add(l.Early > 0 && l.Gap > 1, "reorder_gap %d", l.Gap)
	addChance("duplicate", l.Duplicate, l.Correlation.Duplicate)
	addChance("corrupt", l.Corrupt, l.Correlation.Corrupt)
	add(l.Slot.Interval+l.Slot.Jitter > 0, "slot %v", slotText{l.Slot})
	n := &l.Netem
	hasOverheads := n.Overhead != 0 || n.CellSize > 0
	add(n.Rate > 0 && !hasOverheads, "netem rate %v", n.Rate)
	add(n.Rate > 0 && hasOverheads, "netem rate %v %d %d %d", n.Rate, n.Overhead, n.CellSize, n.CellOverhead)
	add(n.Limit > 0, "netem limit %d", n.Limit)
	return settings
}
