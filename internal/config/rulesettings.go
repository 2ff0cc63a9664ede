package config

import (
	"maps"
	"slices"

	"qrouter/classify"
	"qrouter/packet"
)

// ruleSettings has the keys that make a rule do something, and what each decides. A rule that gives a key decides
// that even with a value of 0, so that it can undo a later rule's.
var ruleSettings = map[string]classify.Settings{
	"dscp": classify.SetsDSCP, "class": classify.SetsClass, "target_loss": classify.SetsTargetLoss, "session": classify.SetsLayer,
	"action": classify.SetsAction, "bypass": classify.SetsBypass, "rate": classify.SetsRate,
	"delay": classify.SetsDelay, "jitter": classify.SetsJitter, "slot": classify.SetsSlot,
	"loss": classify.SetsLoss, "burst_start": classify.SetsBurst, "loss_state": classify.SetsFourState,
	"reorder": classify.SetsReorder, "reorder_early": classify.SetsEarly,
	"duplicate": classify.SetsDuplicate, "corrupt": classify.SetsCorrupt, "netem": classify.SetsLimit,
}

// modifierKeys do nothing without one of ruleSettings.
var modifierKeys = []string{
	"seed", "keep_order", "distribution", "jitter_correlation", "burst_end", "burst_loss", "loss_ecn", "reorder_delay", "reorder_gap",
	"loss_correlation", "duplicate_correlation", "corrupt_correlation", "reorder_correlation",
}

// readRuleSettings reads all but a rule's conditions. It numbers the video sessions in the order that it meets their names.
func readRuleSettings(t *table, sessions map[string]uint16, r *classify.Rule) {
	var hasDSCP bool
	r.DSCP, hasDSCP = optional(t, "dscp", ParseDSCP)
	r.KeepDSCP = !hasDSCP
	class, hasClass := optional(t, "class", oneOf(ruleClasses()...))
	r.SetClass = hasClass
	r.Treatment.Class = class.class
	r.Treatment.Background = class.background
	r.Treatment.TargetLoss, _ = optional(t, "target_loss", parseRatio)
	r.Treatment.Layer = readLayer(t, sessions)
	r.Action, _ = optional(t, "action", oneOf(classify.Pass, classify.Drop, classify.Reject))
	r.Treatment.Bypass, _ = optional(t, "bypass", parseBool)
	readRuleImpairments(t, r)

	keys := slices.Sorted(maps.Keys(ruleSettings))
	for _, key := range keys {
		if t.has(key) {
			r.Explicit |= ruleSettings[key]
		}
	}
	forPassing := slices.DeleteFunc(keys, func(key string) bool { return key == "action" || t.isFromNetem(key) })
	switch {
	case r.Explicit == 0 && slices.ContainsFunc(modifierKeys, t.has):
		t.errorfAny(modifierKeys, `only modifies another key, so the rule does nothing: add that one, such as jitter = "10ms" or loss = "1%%"`)
	case r.Explicit == 0:
		t.errorf("dscp", `is missing, so the rule does nothing: add a line such as dscp = "EF", delay = "10ms" or action = "drop"`)
	case r.Action != classify.Pass && slices.ContainsFunc(forPassing, t.has):
		t.errorfAny(forPassing, "has no effect, since the action is %q: remove one of the two", r.Action)
	}
	if r.Treatment.Bypass {
		for _, key := range []string{"class", "target_loss", "session"} {
			t.warnUnless(false, key, "on packets that bypass the link's queues")
		}
	}

	// A fault that is added to a running router comes on top of what is there.
	continues, isGiven := optional(t, "continue", parseBool)
	r.Continue = r.Action == classify.Pass && (continues || !isGiven && r.Name != "" && !t.has("action"))
	t.warnUnless(r.Continue || !continues, "continue", "on a rule that drops or rejects")
}

func readRuleImpairments(t *table, r *classify.Rule) {
	netem := applyNetem(t)
	if netem.hasRate {
		r.Explicit |= classify.SetsRate
	}
	impairments := lineReader{table: t}
	r.Line = impairments.read()
	r.Line.Seed = impairments.readSeed(packet.Upload)
	r.Line.Netem = netem.queue
	r.Rate, _ = optional(t, "rate", parseRate)
	// The rule has fields of its own for these two.
	r.Treatment.ExtraDelay = r.Line.Delay
	r.Loss = r.Line.Loss
	r.Line.Delay = 0
	r.Line.Loss = 0
}
