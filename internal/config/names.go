package config

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
)

// names has the addresses of a lab's nodes, by their names in lower case. The IPv4 address comes first.
type names map[string][]netip.Prefix

func namesOf(nodes []*Node) names {
	all := names{}
	for _, n := range nodes {
		for _, address := range n.Addresses {
			all.add(n.Name, address.Addr())
		}
	}
	return all
}

func (all names) add(name string, addr netip.Addr) {
	all[strings.ToLower(name)] = append(all[strings.ToLower(name)], hostPrefix(addr))
}

// LabHostsHeading is the line in a lab's /etc/hosts that its nodes follow.
const LabHostsHeading = "# The nodes of this qrouter lab\n"

// surroundingLab returns the names of the lab that this process runs in, if it does. A machine's own
// /etc/hosts does not count, so a config means the same on every machine.
var surroundingLab = sync.OnceValue(func() names {
	hosts, _ := os.ReadFile("/etc/hosts") // without it this is no lab
	_, nodes, _ := strings.Cut(string(hosts), LabHostsHeading)
	all := names{}
	for line := range strings.Lines(nodes) {
		address, name, _ := strings.Cut(strings.TrimSpace(line), " ")
		if addr, err := netip.ParseAddr(address); err == nil {
			all.add(name, addr)
		}
	}
	return all
})

// ResolveNode replaces the name of a node of the surrounding lab, with or without a port, by its IPv4 address. It
// returns any other text as it is.
func ResolveNode(text string) string {
	return fmt.Sprint(surroundingLab().replace(text, []family{ipv4}))
}

// ParseHosts parses an address, a network, or a name that the Spec's rules could use.
func (c *Spec) ParseHosts(text string) ([]netip.Prefix, error) {
	if addresses := c.inputs.names[strings.ToLower(text)]; addresses != nil {
		return addresses, nil
	}
	network, err := c.inputs.names.parseNetwork(text)
	return []netip.Prefix{network}, err
}

// parseNetwork is ParseNetwork, whose error offers the names for what looks like one.
func (all names) parseNetwork(text string) (netip.Prefix, error) {
	const mostShown = 20
	network, err := ParseNetwork(text)
	if err == nil || len(all) == 0 || !nodeName.MatchString(text) {
		return network, err
	}
	known := slices.Sorted(maps.Keys(all))
	list := ": the names here are " + strings.Join(known[:min(len(known), mostShown)], ", ")
	return network, fmt.Errorf("%q is not an IP address, a network or a known name%s", text, cmp.Or(didYouMean(text, known), list))
}

// takesNames says which keys may have a name for an address, by their tables, and of which families.
var takesNames = map[string]map[string][]family{
	"rule":         {"lan": {ipv4, ipv6}, "remote": {ipv4, ipv6}},
	"forward":      {"to": {ipv4}, "from": {ipv4}},
	"allow":        {"to": {ipv6}, "from": {ipv6}},
	"share":        {"lan": {ipv4, ipv6}},
	"route":        {"to": {ipv4}, "via": {ipv4}},
	"nat":          {"exempt": {ipv4}},
	"auto_rate":    {"reflectors": {ipv4}},
	"port_mapping": {"external_address": {ipv4}},
}

// resolve returns the layers with addresses in place of the names.
func (all names) resolve(layers []Layer) []Layer {
	if len(all) == 0 {
		return layers
	}
	layers = slices.Clone(layers)
	for i := range layers {
		values := maps.Clone(layers[i].values)
		for name, keys := range takesNames {
			if single, ok := values[name].(tree); ok {
				values[name] = all.resolveTable(single, keys)
			} else if items, ok := asTrees(values[name]); ok {
				items = slices.Clone(items)
				for j := range items {
					items[j] = all.resolveTable(items[j], keys)
				}
				values[name] = items
			}
		}
		layers[i].values = values
	}
	return layers
}

func (all names) resolveTable(table tree, keys map[string][]family) tree {
	table = maps.Clone(table)
	for key, wanted := range keys {
		if table[key] != nil {
			table[key] = all.replace(table[key], wanted)
		}
	}
	return table
}

// replace returns a value that is no name as it is, for its parser to judge.
func (all names) replace(value any, wanted []family) any {
	text := Keys{}
	flatten(text, "", value)
	words, replaced := strings.Split(text[""], ","), false
	for i, word := range words {
		name, ports, hasPorts := strings.Cut(strings.TrimSpace(word), ":")
		var found []string
		for family, address := range all[strings.ToLower(name)] {
			if slices.Contains(wanted, families[family]) {
				found = append(found, address.Addr().String())
			}
		}
		if len(found) > 0 {
			words[i] = strings.Join(found, ",")
			replaced = true
			if hasPorts {
				words[i] = fmt.Sprint(found[0], ":", ports)
			}
		}
	}
	if !replaced {
		return value
	}
	return strings.Join(words, ",")
}
