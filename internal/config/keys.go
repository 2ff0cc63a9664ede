package config

import (
	"maps"
	"slices"
	"strings"
)

// everyTable has one table of each kind, and each key on which the reading of others depends.
const everyTable = `
lan = [{tun = "lan0", address = "10.0.0.1/24"}, {interface = "eth1"}]
wan.interface = "eth0"
route = [{}]
forward = [{}]
allow = [{}]
rule = [{}]
share = [{}]
device = [{}]
step = [{}]
state.file = "state"
`

// KnownKeys returns every key that a router's file or a lab's may have, sorted, as "table.key".
//
// A key of [link], [upload] and [download] is listed once, under "link". Likewise "class" stands for
// the table of any class and "scheduler" for that of either direction. "host" and "router" have
// the own keys of a lab's nodes. A key outside any table has no dot.
func KnownKeys() []string {
	file, _ := parseFile("", []byte(everyTable)) // a test shows that it is TOML
	routerFile := newDocument(file)
	inputs{}.read(routerFile, nil)
	tunWAN := newDocument(Values(Keys{"wan.tun": "wan0"}))
	readSide(tunWAN.table("wan"), 0, "", "")
	file, _ = parseFile("", []byte("host.a = {}\nrouter.b = {}\nstep = [{}]"))
	labFile := newDocument(file)
	readLab(labFile, true, nil)

	// The keys under these three are names.
	keys := map[string]bool{"group": true, "latency": true, "host.carrier": true}
	for _, doc := range []*document{routerFile.doc, tunWAN.doc, labFile.doc} {
		for _, s := range doc.sources {
			for _, key := range slices.Concat(slices.Collect(maps.Keys(s.asked)), slices.Collect(maps.Keys(s.unused))) {
				if !doc.isTable(s.path.to(key, 0)) {
					keys[strings.TrimPrefix(tableKind(s.path)+"."+key, ".")] = true
				}
			}
		}
	}
	return slices.Sorted(maps.Keys(keys))
}

func (d *document) isTable(at path) bool {
	name := at.String()
	return d.sources[location{0, name}] != nil || d.sources[location{0, name + "[1]"}] != nil
}

// tableKind returns the name under which KnownKeys lists a table's keys.
func tableKind(at path) string {
	if len(at) == 0 {
		return ""
	}
	switch kind := at[0].key; kind {
	case "upload", "download", "link":
		if len(at) == 1 {
			return "link"
		}
		return at[1].key
	default:
		return kind
	}
}
