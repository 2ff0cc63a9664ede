package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Scenario is the changes that come by themselves.
type Scenario struct {
	Steps []Step // in order of time
	// Repeat is the time after which all begins again from the file, or 0.
	Repeat time.Duration
}

// Step is a change at a time since the start.
type Step struct {
	At time.Duration
	Change
	state Overrides // with the steps before it
}

// Position returns how many steps hold at a time since the start, and when that next changes, or else 0.
func (s *Scenario) Position(elapsed time.Duration) (steps int, next time.Duration) {
	var round time.Duration
	if s.Repeat > 0 {
		round = elapsed.Truncate(s.Repeat)
		next = round + s.Repeat
	}
	for _, step := range s.Steps {
		if round+step.At > elapsed {
			return steps, round + step.At
		}
		steps++
	}
	return steps, next
}

const (
	maxSteps = 1000
	// minRepeat keeps a scenario from doing nothing but change.
	minRepeat = 10 * time.Millisecond
)

func parseStepTime(text string) (time.Duration, error) {
	if amount, _, ok := quantity(text); ok && amount == 0 {
		return 0, nil
	}
	return parseDuration(text)
}

func readScenario(root *table) (s Scenario) {
	tables := root.tables("step")
	if len(tables) > maxSteps {
		root.errorf("step", "there are %d, and at most %d can be: for a varying rate use a trace", len(tables), maxSteps)
	}
	var state Overrides
	var last time.Duration
	for _, t := range tables {
		step := readStep(t, last)
		last = step.At
		home := *t.sources[0].layer
		home.under = slices.Concat(home.under, t.sources[0].path)
		home.alsoKnown = nil
		var err error
		if state, err = state.with(step.Change, home, time.Time{}); err != nil {
			t.errorf("at", "%v", err)
		}
		step.state = state
		if len(s.Steps) < maxSteps {
			s.Steps = append(s.Steps, step)
		}
	}
	s.Repeat = readRepeat(root.table("scenario"), len(s.Steps), last)
	return s
}

func readRepeat(t *table, steps int, lastStep time.Duration) time.Duration {
	repeat, _ := optional(t, "repeat", parseDuration)
	switch {
	case repeat == 0:
	case steps == 0:
		t.errorf("repeat", "has no effect without a [[step]]: add one, or remove this key")
	case repeat <= lastStep || repeat < minRepeat:
		t.errorf("repeat", "is the length of one round: give a time after the last step's, and of at least %v", minRepeat)
	}
	return repeat
}

func readStepTime(t *table, previous time.Duration) time.Duration {
	at, _ := required(t, "at", parseStepTime, "3s")
	if at < previous {
		t.errorf("at", "%v is before the step above it: times count from the start, so put the steps in order", at)
	}
	return at
}

func readStep(t *table, previous time.Duration) (step Step) {
	step.At = readStepTime(t, previous)
	step.Reset, _ = optional(t, "reset", parseBool)
	step.Unset = list(t, "unset", parseText)
	step.Set = Keys{}
	for name, value := range t.sources[0].values {
		if !t.sources[0].asked[name] {
			t.find(name)
			flatten(step.Set, name, value)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(step.Set)) {
		t.out.record(key, literal(step.Set[key]))
	}
	if !step.Reset && len(step.Unset)+len(step.Set) == 0 {
		t.errorf("at", "the step does nothing: add a line such as link.down = true")
	}
	return step
}

// flatten adds a file's value, or all in a table, by dotted names.
func flatten(into Keys, name string, value any) {
	switch v := value.(type) {
	case tree:
		for key, inner := range v {
			flatten(into, name+"."+key, inner)
		}
	case []any:
		items := make([]string, len(v))
		for i, item := range v {
			items[i] = fmt.Sprint(item)
		}
		into[name] = cmp.Or(strings.Join(items, ", "), "[]")
	default:
		text, err := parseScalar(value, func(text string) (string, error) { return text, nil })
		if err != nil {
			text = fmt.Sprint(value) // its key's parser will refuse it
		}
		into[name] = text
	}
}

// checkSteps finds at the start what would fail in the middle of a test.
func (c *Spec) checkSteps() error {
	for n := range c.Scenario.Steps {
		after, err := c.With(n+1, Overrides{})
		if err != nil {
			return fmt.Errorf("at step %d: %w", n+1, err)
		}
		if err := NeedsRestart(c, after); err != nil {
			c.Warnings = append(c.Warnings, fmt.Sprintf("step %d will have no effect: %v", n+1, err))
		}
	}
	return nil
}
