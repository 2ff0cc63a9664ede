package config

import (
	"fmt"
	"slices"
	"time"
)

// undo describes a change that holds only for a time.
type undo struct {
	at time.Time
	// These are the change's Reset and Unset.
	reset bool
	unset []string
}

func (u *undo) hidesKeys() bool { return u != nil && (u.reset || len(u.unset) > 0) }

// maxTemporary bounds the time that a change takes, since the config after each undo is checked in advance.
const maxTemporary = 64

// ParseFor parses the time for which a change is to hold.
func ParseFor(text string) (time.Duration, error) { return parseDuration(text) }

func (o Overrides) withTemporary(added batch, c Change, now time.Time) (Overrides, error) {
	if len(o.UndoTimes()) >= maxTemporary {
		return o, fmt.Errorf("at most %d changes can wait to be undone: wait for one, or unset it", maxTemporary)
	}
	added.undo = &undo{at: now.Add(c.For), reset: c.Reset, unset: c.Unset}
	return Overrides{append(slices.Clone(o.batches), added)}, nil
}

// inForce returns the batches without the keys that temporary changes hide.
func (o Overrides) inForce() (batches []batch) {
	for _, b := range o.batches {
		switch {
		case b.undo == nil:
		case b.undo.reset:
			batches = nil
		default:
			batches = without(batches, b.keys, b.undo.unset)
		}
		batches = append(batches, b)
	}
	return batches
}

// UndoTimes returns when the temporary changes end, the earliest first.
func (o Overrides) UndoTimes() (times []time.Time) {
	for _, b := range o.batches {
		if b.undo != nil {
			times = append(times, b.undo.at)
		}
	}
	slices.SortFunc(times, time.Time.Compare)
	return times
}

// KeyUndoTimes returns when each key that is set for a time is undone.
func (o Overrides) KeyUndoTimes() map[string]time.Time {
	times := map[string]time.Time{}
	for _, b := range o.inForce() {
		if b.undo == nil {
			continue
		}
		for key := range b.keys {
			times[key] = b.undo.at
		}
	}
	return times
}

// At returns the overrides without the changes whose time is over. A table that such a change has made goes
// as a whole: a rule that lost only its conditions would match everything.
func (o Overrides) At(now time.Time) (next Overrides) {
	for rest := o.batches; len(rest) > 0; {
		b := rest[0]
		rest = rest[1:]
		if b.undo == nil || b.undo.at.After(now) {
			next.batches = append(next.batches, b)
			continue
		}
		older := tablesOf(next.Keys())
		rest = without(rest, nil, slices.DeleteFunc(tablesOf(b.keys), func(table string) bool { return slices.Contains(older, table) }))
	}
	return next
}
