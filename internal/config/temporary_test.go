package config

import (
	"strings"
	"testing"
	"time"
)

func TestATemporaryChangeLeavesWhatWasThereBefore(t *testing.T) {
	const short, long = time.Second, time.Minute
	delay := func(value string, stays time.Duration) Change {
		return Change{Set: Keys{"link.delay": value}, For: stays}
	}
	rule := Keys{"rule.a.port": "53", "rule.a.loss": "1%"}
	for name, c := range map[string]struct {
		changes       []Change
		during, after string
	}{
		"over nothing":             {[]Change{delay("1ms", short)}, "link.delay=1ms", ""},
		"over a value":             {[]Change{delay("1ms", 0), delay("2ms", short)}, "link.delay=2ms", "link.delay=1ms"},
		"under a later value":      {[]Change{delay("1ms", short), delay("2ms", 0)}, "link.delay=2ms", "link.delay=2ms"},
		"over a longer one":        {[]Change{delay("1ms", long), delay("2ms", short)}, "link.delay=2ms", "link.delay=1ms"},
		"under a longer one":       {[]Change{delay("1ms", short), delay("2ms", long)}, "link.delay=2ms", "link.delay=2ms"},
		"an unset":                 {[]Change{delay("1ms", 0), {Unset: []string{"link"}, For: short}}, "", "link.delay=1ms"},
		"a reset":                  {[]Change{delay("1ms", 0), {Reset: true, For: short}}, "", "link.delay=1ms"},
		"before a reset":           {[]Change{delay("1ms", 0), delay("2ms", short), {Reset: true}}, "", ""},
		"a rule that is then kept": {[]Change{{Set: rule, For: short}, {Set: Keys{"rule.a.loss": "2%"}}}, "rule.a.loss=2% rule.a.port=53", ""},
		"a key of a rule":          {[]Change{{Set: rule}, {Set: Keys{"rule.a.loss": "2%"}, For: short}}, "rule.a.loss=2% rule.a.port=53", "rule.a.loss=1% rule.a.port=53"},
		"a hidden rule's name":     {[]Change{{Set: rule}, {Reset: true, For: short}, {Set: Keys{"rule.a.delay": "1ms"}}}, "rule.a.delay=1ms", "rule.a.delay=1ms"},
	} {
		var set Overrides
		start := time.Now()
		for _, change := range c.changes {
			var err error
			if set, err = set.With(change, "", start); err != nil {
				t.Fatal(err)
			}
		}
		at := func(d time.Duration) string { return strings.Join(set.At(start.Add(d)).Keys().Pairs(), " ") }
		if at(short-1) != c.during || at(short) != c.after {
			t.Errorf("%s: %q, and then %q", name, at(short-1), at(short))
		}
	}
}
