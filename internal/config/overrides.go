package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"qrouter/internal/printable"

	"github.com/BurntSushi/toml"
)

// A Change is what one `qrouter set` or one step does, in this order.
type Change struct {
	// Reset drops all that was set before.
	Reset bool `json:"reset,omitempty"`
	// Unset drops keys, or all that lie under a name such as "rule.dns".
	Unset []string `json:"unset,omitempty"`
	// Set takes keys of an array's table by a name of the caller's choice, as in "rule.dns.port".
	Set Keys `json:"set,omitempty"`
	// For, unless 0, is the time after which the change is undone.
	For time.Duration `json:"-"`

	traces *traceCache
}

// ReadFiles returns the change with the traces that it names read, so that applying it waits for no disk.
// What is wrong with them is reported when it is applied.
func (c Change) ReadFiles(configPath string) Change {
	c.traces = newTraceCache()
	home := Layer{name: configPath}
	for key, value := range c.Set {
		if !strings.HasSuffix(key, ".trace") || checkSettable(key, c.Set) != nil {
			continue
		}
		if name, isText := valueOf(value).(string); isText {
			_, _ = c.traces.read(home.resolve(strings.TrimSpace(name))) // the cache keeps the error too
		}
	}
	return c
}

func (c Change) String() string {
	var words []string
	if c.Reset {
		words = append(words, "reset")
	}
	for _, name := range c.Unset {
		words = append(words, "unset "+printable.Word(name))
	}
	words = append(words, c.Set.Pairs()...)
	if c.For > 0 {
		words = append(words, fmt.Sprint("for ", c.For))
	}
	return strings.Join(words, ", ")
}

// Pairs returns each as KEY=VALUE, in order.
func (k Keys) Pairs() (pairs []string) {
	for _, key := range slices.Sorted(maps.Keys(k)) {
		pairs = append(pairs, printable.Word(key)+"="+printable.Word(k[key]))
	}
	return pairs
}

// Overrides are the keys that changes have left set. The zero value has none. They are never changed.
type Overrides struct {
	batches []batch // the oldest first
}

// batch is what is left of one change. Each is a layer, so a later link.rate wins over an earlier upload.rate.
type batch struct {
	Layer
	keys Keys
	// undo is nil unless the change is temporary. It then leaves the batches before it as they are: see inForce.
	undo *undo
}

// maxOverrides bounds the time that a change takes.
const maxOverrides = 4096

// maxKeyParts is more than any key has.
const maxKeyParts = 6

var arrays = []string{"rule", "forward", "allow", "route", "share", "device"}

// With returns the overrides after a change that is made now. Files that it names are looked for beside the config file.
func (o Overrides) With(c Change, configPath string, now time.Time) (Overrides, error) {
	return o.with(c, Layer{origin: fromSet, name: configPath}, now)
}

func (o Overrides) with(c Change, home Layer, now time.Time) (next Overrides, err error) {
	set := o.Keys()
	if c.Reset {
		clear(set)
	}
	if len(set)+len(c.Set) > maxOverrides || len(c.Unset) > maxOverrides {
		return o, fmt.Errorf("at most %d keys can be set: unset some", maxOverrides)
	}
	setKeys := slices.Collect(maps.Keys(set))
	for _, name := range c.Unset {
		if !slices.ContainsFunc(setKeys, func(key string) bool { return isUnder(key, name) }) {
			err = errors.Join(err, fmt.Errorf("%s is not set, so it cannot be unset; what the file gives stays", printable.Word(name)))
		}
	}
	for _, key := range slices.Sorted(maps.Keys(c.Set)) {
		err = errors.Join(err, checkSettable(key, c.Set))
	}
	if err != nil {
		return o, err
	}
	home.traces = cmp.Or(c.traces, newTraceCache())
	added := batch{Layer: home, keys: maps.Clone(c.Set)}
	if c.For > 0 {
		return o.withTemporary(added, c, now)
	}
	if !c.Reset {
		// A table that is hidden for a time must not come back inside a new one of its name.
		shown := tablesOf(set)
		renewed := slices.DeleteFunc(tablesOf(c.Set), func(table string) bool { return slices.Contains(shown, table) })
		next.batches = without(o.batches, c.Set, slices.Concat(c.Unset, renewed))
	}
	if len(c.Set) > 0 {
		next.batches = append(next.batches, added)
	}
	return next, nil
}

// without returns the batches without some keys, and without all keys under some names.
func without(batches []batch, keys Keys, names []string) (rest []batch) {
	for _, b := range batches {
		b.keys = maps.Clone(b.keys)
		maps.DeleteFunc(b.keys, func(key, _ string) bool {
			_, replaced := keys[key]
			return replaced || slices.ContainsFunc(names, func(name string) bool { return isUnder(key, name) })
		})
		if len(b.keys) > 0 || b.undo.hidesKeys() {
			rest = append(rest, b)
		}
	}
	return rest
}

// tablesOf returns the named tables that the keys belong to, such as "rule.dns".
func tablesOf(keys Keys) (tables []string) {
	for key := range keys {
		names := strings.Split(key, ".")
		if slices.Contains(arrays, names[0]) && len(names) > 1 {
			tables = append(tables, names[0]+"."+names[1])
		}
	}
	slices.Sort(tables)
	return slices.Compact(tables)
}

func checkSettable(key string, beside Keys) error {
	names := strings.Split(key, ".")
	switch {
	case slices.Contains(names, "") || len(names) > maxKeyParts || len(key) > maxKeyLen:
		return fmt.Errorf("%.100q is not a key: write it like link.delay", key)
	case !printable.Is(key):
		return fmt.Errorf("%q has a control character: use one word for each part of a key, and for a name", key)
	case keyNeedsRestart(key):
		return fmt.Errorf("%s: a change to it needs a restart", key)
	case names[0] == "step", names[0] == "scenario":
		return fmt.Errorf("%s: a scenario comes from the file alone", key)
	case slices.Contains(arrays, names[0]) && len(names) != 3:
		return fmt.Errorf("%s: there can be several, so give this one a name, as in %s.NAME.%s", key, names[0], names[len(names)-1])
	}
	if value := beside[key]; isTOML(value) {
		if err := checkNesting("value = " + value); err != nil {
			return fmt.Errorf("%s: the value %s", key, err.message)
		}
	}
	for i := 1; i < len(names); i++ {
		if _, isValue := beside[strings.Join(names[:i], ".")]; isValue {
			return fmt.Errorf("%s: %s is given a value too", key, strings.Join(names[:i], "."))
		}
	}
	return nil
}

// Keys returns all that is set.
func (o Overrides) Keys() Keys {
	all := Keys{}
	for _, b := range o.inForce() {
		maps.Copy(all, b.keys)
	}
	return all
}

// layers gathers each named table into a layer of its own. Of those the newest wins, so its rule comes first.
func (o Overrides) layers() (layers []Layer) {
	named := map[string]tree{}
	for _, b := range o.inForce() {
		plain := b.Layer
		plain.values = tree{}
		for _, key := range slices.Sorted(maps.Keys(b.keys)) {
			names := strings.Split(key, ".")
			if !slices.Contains(arrays, names[0]) {
				put(plain.values, names, valueOf(b.keys[key]))
				continue
			}
			item := names[0] + "." + names[1]
			if named[item] == nil {
				own := b.Layer
				named[item] = tree{}
				own.item = names[1]
				own.values = tree{names[0]: []tree{named[item]}}
				layers = append(layers, own)
			}
			named[item][names[2]] = valueOf(b.keys[key])
		}
		if len(plain.values) > 0 {
			layers = append(layers, plain)
		}
	}
	return layers
}

func isTOML(value string) bool { return value != "" && strings.ContainsRune(`"'[`, rune(value[0])) }

// valueOf also takes a value as a file would have it, in quotes or brackets.
func valueOf(text string) any {
	var parsed tree
	if isTOML(text) {
		if _, err := toml.Decode("value = "+text, &parsed); err == nil && len(parsed) == 1 {
			return parsed["value"]
		}
	}
	return text
}
