package config

import (
	"fmt"
	"slices"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// DescribeLink returns a direction's settings that do something, each as a key and its value. It leaves out the rate and the classes.
func (c *Spec) DescribeLink(d packet.Direction) (settings []string) {
	pipeline := &c.Router.Pipelines[d]
	shaper := &pipeline.Shaper
	add := func(applies bool, key string, value string) {
		if applies && shaper.Shaped() {
			settings = append(settings, key+" "+value)
		}
	}
	add(shaper.Trace != nil, "trace", c.Directions[d].Trace)
	add(shaper.Overhead != 0, "overhead", fmt.Sprint(shaper.Overhead))
	add(shaper.MPU > 0, "mpu", fmt.Sprint(shaper.MPU))
	add(shaper.Framing != qdisc.Plain, "framing", shaper.Framing.String())
	add(pipeline.OneClass, "buffer", c.Directions[d].Buffer.String())
	settings = append(settings, DescribeLine(&pipeline.Line)...)
	var delays []time.Duration
	for peers, delay := range c.Router.PeerDelays {
		if peers.Direction == d {
			delays = append(delays, delay)
		}
	}
	if len(delays) > 0 {
		settings = append(settings, fmt.Sprintf("latency matrix %v to %v", slices.Min(delays), slices.Max(delays)))
	}
	return settings
}

// DescribeLine is DescribeLink for the impairments alone.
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
		add(l.JitterReorders && l.Netem.Rate == 0, "keep_order false")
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

// RuleAsWritten returns where a rule stands in its layer, such as "rule[2]", and its keys. Names are resolved.
func (c *Spec) RuleAsWritten(index int) (place string, keys Keys) {
	keys = Keys{}
	for key, value := range c.ruleOrigins[index].values {
		flatten(keys, key, value)
	}
	return c.ruleOrigins[index].path.String(), keys
}
