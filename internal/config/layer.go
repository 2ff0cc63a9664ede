package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
)

// A Layer is the values from one origin. The zero one is empty. Layers are never
// changed, so one may serve in many configs.
type Layer struct {
	origin origin
	// name appears in errors, and files that the layer names are looked for beside it.
	name   string
	text   string // of a file
	values tree
	// under is the node or step in which the values stand, and item the name of their one table of an array.
	under path
	item  string
	// alsoKnown are a node's own keys, which have been taken out.
	alsoKnown []string
	traces    *traceCache
}

type origin uint8

const (
	fromCode origin = iota
	fromFile
	fromFlags
	fromSet
)

// Keys are settings by their dotted names, such as "upload.rate", with values as
// a file would quote them. Commas separate a list, and "[]" is the empty one.
type Keys map[string]string

// File reads a layer from a file. With no path it is empty.
func File(path string) (Layer, error) {
	if path == "" {
		return Layer{}, nil
	}
	raw, err := readFile(path)
	if err != nil {
		return Layer{}, fmt.Errorf("cannot read the config: %w", err)
	}
	return parseFile(path, raw)
}

func parseFile(name string, raw []byte) (Layer, error) {
	l := Layer{origin: fromFile, name: name, text: decodeText(raw), values: tree{}, traces: newTraceCache()}
	if err := checkNesting(l.text); err != nil {
		return Layer{}, fmt.Errorf("%s:%d: %s", name, err.line, err.message)
	}
	if _, err := toml.Decode(l.text, &l.values); err != nil {
		return Layer{}, l.syntaxError(err)
	}
	return l, nil
}

// flagKeys are the flags that are not named after a key of [link].
var flagKeys = map[string]string{"up": "upload.rate", "down": "download.rate"}

// LinkFlags returns the layer of the command-line flags that describe a link.
func LinkFlags(flags Keys) Layer {
	keys := Keys{}
	for flag, value := range flags {
		keys[cmp.Or(flagKeys[flag], "link."+flag)] = value
	}
	return Layer{origin: fromFlags, values: keys.tree()}
}

// Values returns a layer of the program's own. Later keys win.
func Values(keys ...Keys) Layer {
	all := Keys{}
	for _, some := range keys {
		maps.Copy(all, some)
	}
	return Layer{values: all.tree()}
}

// Tables returns a layer of the program's own with an array of tables, such as "rule".
func Tables(name string, tables ...Keys) Layer {
	trees := make([]tree, len(tables))
	for i, keys := range tables {
		trees[i] = keys.tree()
	}
	return Layer{values: tree{name: trees}}
}

// Under returns the keys with a table's name before each.
func (k Keys) Under(table string) Keys {
	prefixed := Keys{}
	for key, value := range k {
		prefixed[table+"."+key] = value
	}
	return prefixed
}

func (k Keys) tree() tree {
	root := tree{}
	for dotted, value := range k {
		put(root, strings.Split(dotted, "."), value)
	}
	return root
}

func put(at tree, names []string, value any) {
	for _, name := range names[:len(names)-1] {
		if _, isTable := at[name].(tree); !isTable {
			at[name] = tree{}
		}
		at = at[name].(tree)
	}
	at[names[len(names)-1]] = value
}

var localTables = []string{"lan", "wan", "route", "forward", "allow", "control", "state", "container", "port_mapping", "multicast"}

// Portable returns what a layer can take to another network: all but its sides (of which
// the WAN's MTU stays), routes, forwards, pinholes and services, unless those are kept.
func (l Layer) Portable(kept ...string) Layer {
	wan, _ := l.values["wan"].(tree)
	l.values = maps.Clone(l.values)
	for _, key := range localTables {
		if !slices.Contains(kept, key) {
			delete(l.values, key)
		}
	}
	if wan["mtu"] != nil {
		l.values["wan"] = tree{"mtu": wan["mtu"]}
	}
	return l
}

// leftOut returns a warning for each table, or key of [wan], that a part of the layer lacks.
func (l Layer) leftOut(part Layer) (warnings []string) {
	positions := findPositions(l.text)
	warn := func(at path) {
		warnings = append(warnings, fmt.Sprintf("%s:%d: %v has no effect with this command, and is left out", l.name, positions.lineOf(at), at))
	}
	for _, name := range localTables {
		whole, _ := l.values[name].(tree)
		if rest, partly := part.values[name].(tree); partly {
			for _, key := range slices.Sorted(maps.Keys(whole)) {
				if rest[key] == nil {
					warn(path{{key: name}, {key: key}})
				}
			}
		} else if l.values[name] != nil {
			warn(path{{key: name}})
		}
	}
	return warnings
}
