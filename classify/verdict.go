package classify

import "qrouter/qdisc"

// Settings is a set of the things that a rule can give a packet.
type Settings uint32

// The settings. Each includes those fields that only modify it, such as a correlation.
const (
	SetsDSCP Settings = 1 << iota
	SetsClass
	SetsTargetLoss
	SetsLayer
	SetsAction
	SetsBypass
	SetsRate // Rule.Rate, and netem's
	SetsDelay
	SetsJitter
	SetsLoss
	SetsBurst
	SetsFourState
	SetsReorder
	SetsEarly
	SetsDuplicate
	SetsCorrupt
	SetsSlot
	SetsLimit
	SetsSeed

	impairments = SetsSeed<<1 - SetsDelay
)

// settingFields says of each setting whether a rule has it, and how it is copied to another.
var settingFields = [...]struct {
	setting Settings
	isSet   func(r *Rule) bool
	copy    func(to, from *Rule)
}{
	{SetsDSCP, func(r *Rule) bool { return !r.KeepDSCP }, func(to, from *Rule) {
		to.DSCP = from.DSCP
		to.KeepDSCP = from.KeepDSCP
	}},
	{SetsClass, func(r *Rule) bool { return r.SetClass }, func(to, from *Rule) {
		to.SetClass = from.SetClass
		to.Treatment.Class = from.Treatment.Class
		to.Treatment.Background = from.Treatment.Background
	}},
	{SetsTargetLoss, func(r *Rule) bool { return r.Treatment.TargetLoss > 0 }, func(to, from *Rule) {
		to.Treatment.TargetLoss = from.Treatment.TargetLoss
	}},
	{SetsLayer, func(r *Rule) bool { return r.Treatment.Layer.Session > 0 }, func(to, from *Rule) {
		to.Treatment.Layer = from.Treatment.Layer
	}},
	{SetsAction, func(r *Rule) bool { return r.Action != Pass }, func(to, from *Rule) {
		to.Action = from.Action
	}},
	{SetsBypass, func(r *Rule) bool { return r.Treatment.Bypass }, func(to, from *Rule) {
		to.Treatment.Bypass = from.Treatment.Bypass
	}},
	{SetsRate, func(r *Rule) bool { return r.Rate > 0 || r.Line.Netem.Rate > 0 }, func(to, from *Rule) {
		limit := to.Line.Netem.Limit
		to.Rate = from.Rate
		to.Line.Netem = from.Line.Netem
		to.Line.Netem.Limit = limit
	}},
	{SetsDelay, func(r *Rule) bool { return r.Treatment.ExtraDelay > 0 || r.Line.Delay > 0 }, func(to, from *Rule) {
		to.Treatment.ExtraDelay = from.Treatment.ExtraDelay
		to.Line.Delay = from.Line.Delay
	}},
	{SetsJitter, func(r *Rule) bool { return r.Line.Jitter > 0 }, func(to, from *Rule) {
		to.Line.Jitter = from.Line.Jitter
		to.Line.Distribution = from.Line.Distribution
		to.Line.JitterReorders = from.Line.JitterReorders
		to.Line.Correlation.Jitter = from.Line.Correlation.Jitter
	}},
	{SetsLoss, func(r *Rule) bool { return r.Loss > 0 || r.Line.Loss > 0 }, func(to, from *Rule) {
		to.Loss = from.Loss
		to.Line.Loss = from.Line.Loss
		to.Line.Correlation.Loss = from.Line.Correlation.Loss
	}},
	{SetsBurst, func(r *Rule) bool { return r.Line.Burst.Start > 0 }, func(to, from *Rule) {
		to.Line.Burst = from.Line.Burst
	}},
	{SetsFourState, func(r *Rule) bool { return r.Line.FourState != qdisc.FourState{} }, func(to, from *Rule) {
		to.Line.FourState = from.Line.FourState
	}},
	{SetsReorder, func(r *Rule) bool { return r.Line.Reorder > 0 }, func(to, from *Rule) {
		to.Line.Reorder = from.Line.Reorder
		to.Line.ReorderDelay = from.Line.ReorderDelay
	}},
	{SetsEarly, func(r *Rule) bool { return r.Line.Early > 0 }, func(to, from *Rule) {
		to.Line.Early = from.Line.Early
		to.Line.Gap = from.Line.Gap
		to.Line.Correlation.Early = from.Line.Correlation.Early
	}},
	{SetsDuplicate, func(r *Rule) bool { return r.Line.Duplicate > 0 }, func(to, from *Rule) {
		to.Line.Duplicate = from.Line.Duplicate
		to.Line.Correlation.Duplicate = from.Line.Correlation.Duplicate
	}},
	{SetsCorrupt, func(r *Rule) bool { return r.Line.Corrupt > 0 }, func(to, from *Rule) {
		to.Line.Corrupt = from.Line.Corrupt
		to.Line.Correlation.Corrupt = from.Line.Correlation.Corrupt
	}},
	{SetsSlot, func(r *Rule) bool { return r.Line.Slot != qdisc.Slot{} }, func(to, from *Rule) {
		to.Line.Slot = from.Line.Slot
	}},
	{SetsLimit, func(r *Rule) bool { return r.Line.Netem.Limit > 0 }, func(to, from *Rule) {
		to.Line.Netem.Limit = from.Line.Netem.Limit
	}},
	{SetsSeed, func(r *Rule) bool { return r.Line.Seed != 0 }, func(to, from *Rule) {
		to.Line.Seed = from.Line.Seed
	}},
}

// Sets returns the settings that the rule decides, and does not leave to later rules.
func (r *Rule) Sets() Settings {
	sets := r.Explicit
	for _, field := range settingFields {
		if field.isSet(r) {
			sets |= field.setting
		}
	}
	return sets
}

// A Verdict is what the rules give a packet. It is filled in place, so that no packet causes an allocation.
type Verdict struct {
	// Rule has the settings. Its conditions mean nothing. It is valid until the Verdict is filled again.
	Rule *Rule
	// Matched has the indexes of the rules that apply, in order. All but the last have Continue.
	Matched []int
	// Owner is the index of the rule whose rate limit and delay line the packet shares with others, or −1.
	Owner int
	// HasEffect is that of Rule.
	HasEffect bool

	combined Rule
}

// noRule is what a packet gets that matches none.
var noRule = Rule{KeepDSCP: true}

// decide fills in the rest of v from v.Matched.
func (c *Classifier) decide(v *Verdict) {
	switch len(v.Matched) {
	case 0:
		v.Rule = &noRule
		v.Owner = -1
		v.HasEffect = false
	case 1:
		v.Owner = v.Matched[0]
		v.Rule = &c.rules[v.Owner]
		v.HasEffect = c.hasEffect[v.Owner]
	default:
		c.combine(v)
	}
}

// combine takes each setting from the first rule that has it.
func (c *Classifier) combine(v *Verdict) {
	v.combined = noRule
	var decided Settings
	for _, i := range v.Matched {
		undecided := c.sets[i] &^ decided
		for n := range settingFields {
			if undecided&settingFields[n].setting != 0 {
				settingFields[n].copy(&v.combined, &c.rules[i])
			}
		}
		if undecided&(SetsLoss|SetsBurst|SetsFourState) != 0 && decided&(SetsLoss|SetsBurst|SetsFourState) == 0 {
			v.combined.Line.ECN = c.rules[i].Line.ECN
		}
		decided |= undecided
		if undecided&SetsDSCP != 0 { // a DSCP selects the class too
			decided |= SetsClass
		}
	}
	v.Rule = &v.combined
	v.HasEffect = v.combined.HasEffect()
	v.Owner = c.ownerAmong(v.Matched)
}

// ownerAmong prefers the rule whose queue has to be shared with its other flows for its setting to hold.
func (c *Classifier) ownerAmong(matched []int) int {
	for _, wanted := range [...]Settings{SetsRate, SetsSlot, SetsLimit, impairments} {
		for _, i := range matched {
			if c.sets[i]&wanted != 0 {
				return i
			}
		}
	}
	return matched[0]
}
