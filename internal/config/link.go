package config

import (
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/queue"
)

// unshapedRate stands in for the rate when an unshaped direction derives its defaults.
const unshapedRate = qdisc.Gbit

// profiles are typical links: what both directions share, then the two rates.
var profiles = map[string]struct {
	shared tree
	rates  [packet.NumDirections]string
}{
	"dsl":       {tree{"delay": "15ms", "overhead": "40", "framing": "atm"}, [...]string{"1mbit", "16mbit"}},
	"cable":     {tree{"delay": "8ms", "jitter": "2ms", "overhead": "18"}, [...]string{"20mbit", "200mbit"}},
	"3g":        {tree{"delay": "60ms", "jitter": "15ms", "loss": "0.5%"}, [...]string{"768kbit", "2mbit"}},
	"lte":       {tree{"delay": "25ms", "jitter": "5ms", "loss": "0.05%"}, [...]string{"10mbit", "30mbit"}},
	"satellite": {tree{"delay": "300ms", "jitter": "10ms", "loss": "0.05%"}, [...]string{"3mbit", "25mbit"}},
}

// directionTable stacks all that has a say in a direction. In each layer that is
// its own table and then [link], each followed by the profile that it names.
func directionTable(root *table, d packet.Direction) *table {
	t := root.table(d.String())
	t.sources = append(t.sources, root.table("link").sources...)
	t.orderByLayer()
	given := t.sources
	t.sources = nil
	for _, s := range given {
		t.sources = append(t.sources, s)
		if name, ok := peek(&table{doc: root.doc, sources: []*source{s}}, "profile", keyOf(profiles)); ok {
			at := s.path.to("profile", 0)
			t.sources = append(t.sources,
				root.doc.source(s, at.to(d.String(), 0), tree{"rate": profiles[name].rates[d]}), root.doc.source(s, at, profiles[name].shared))
		}
	}
	return t
}

// readLink reads a direction's shaper and line. It also returns the name of its trace, if it has one.
func readLink(t *table, d packet.Direction, mtu int, cfg *qdisc.Config) (l link, trace string) {
	l = link{rate: unshapedRate, mtu: mtu}
	netem := readLinkNetem(t)
	switch t.either("rate", "trace") {
	case "rate":
		if _, isLifted := liftingLayer(t); isLifted {
			break
		}
		if rate, ok := optional(t, "rate", parseRate); ok {
			cfg.Shaper.Rate = rate
			l.rate = rate
		}
	case "trace":
		if file, ok := optional(t, "trace", t.parseTraceFile); ok {
			trace = file.name
			cfg.Shaper.Trace = file.trace
			l.rate = min(max(file.trace.MeanRate(), minRate), maxRate)
		}
	}
	cfg.Shaper.Overhead = get(t, "overhead", intIn(-64, 256), 0)
	cfg.Shaper.MPU = get(t, "mpu", intIn(0, 256), 0)
	cfg.Shaper.Framing = get(t, "framing", oneOf(qdisc.Plain, qdisc.ATM, qdisc.PTM), qdisc.Plain)
	whyNoEffect := whileUnshaped
	if netem.Rate > 0 {
		whyNoEffect = "on the rate of a netem line, which takes its own overhead: use the key rate"
	}
	t.warnUnless(cfg.Shaper.Shaped() || cfg.Shaper.Overhead == 0, "overhead", whyNoEffect)
	t.warnUnless(cfg.Shaper.Shaped() || cfg.Shaper.MPU == 0, "mpu", whyNoEffect)
	t.warnUnless(cfg.Shaper.Shaped() || cfg.Shaper.Framing == qdisc.Plain, "framing", whyNoEffect)
	if d == packet.Download {
		cfg.Shaper.CountDrops = get(t, "count_drops", parseBool, false)
		switch {
		case !cfg.Shaper.CountDrops || cfg.Shaper.Shaped():
		case isBelowLift(t, "count_drops", t):
			cfg.Shaper.CountDrops = false
			t.warnUnless(false, "count_drops", whileUnshaped)
		default:
			t.errorf("count_drops", "has no effect without a rate: give the download one, or remove this key")
		}
	}
	impairments := lineReader{table: t, printsDefaults: true}
	cfg.Line = impairments.read()
	cfg.Line.Seed = impairments.readSeed(d)
	cfg.Line.Netem = netem
	return l, trace
}

// readLinkNetem lets a netem line's rate replace the shaper's, unless a rate or a trace above the line replaces it.
func readLinkNetem(t *table) qdisc.Netem {
	line := applyNetem(t)
	if !line.hasRate {
		return line.queue
	}
	t.sources[t.depth("netem")+1].values["rate"] = "unshaped"
	if t.either("rate", "trace") != "rate" || !t.isFromNetem("rate") {
		line.queue.Rate = 0
	}
	if min(t.depth("rate"), t.depth("trace")) == t.depth("netem") {
		t.warnf("netem", "has a rate, which the key beside it overrides: remove one of the two")
	}
	return line.queue
}

// readBuffer puts one plain FIFO in the place of all classes, for the key buffer or else for a netem line.
func readBuffer(t, root *table, l link, mayBeForOther bool, cfg *qdisc.Config) Size {
	buffer, ok := readBufferKey(t, l, mayBeForOther, cfg.Shaper.Shaped())
	if !ok && cfg.Line.Netem.Limit > 0 {
		buffer = Size{amount: float64(cfg.Line.Netem.Limit), inPackets: true}
		if t.has("class") || t.has("scheduler") || root.has("class") || root.has("scheduler") {
			t.warnf("netem", "brings a plain FIFO, so the classes and the scheduler have no effect: to keep them, use keys such as delay and loss")
		}
	} else if !ok {
		return buffer
	}
	room := buffer
	if !room.inPackets {
		room.amount = max(room.amount, float64(l.mtu))
	}
	cfg.Classes[packet.BestEffort] = qdisc.ClassConfig{Queue: queue.FIFO{Limit: room.limit()}}
	cfg.OneClass = true
	cfg.HostShare = 0
	return buffer
}

// readBufferKey reports whether the key applies. An unshaped direction has no queue, so it may be meant for the other.
func readBufferKey(t *table, l link, mayBeForOther, isShaped bool) (buffer Size, applies bool) {
	t.warnUnless(isShaped, "buffer", whileUnshaped)
	if isBelowLift(t, "buffer", t) {
		return Size{}, false
	}
	buffer, ok := optional(t, "buffer", l.parseSize)
	switch {
	case !ok:
	case buffer.amount < 1:
		t.errorf("buffer", "%v would hold nothing: give at least one packet", buffer)
	case isShaped:
		return buffer, true
	case t.isFromNetem("rate"):
		t.errorf("buffer", `does not apply to netem's rate: give the netem line a "limit" instead`)
	case !mayBeForOther:
		t.errorf("buffer", "has no effect without a rate: give one, or leave this out")
	}
	return buffer, false
}
