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

// names has the addresses of a lab's nodes and groups, by their names in lower case.
type names map[string][]netip.Prefix

func (n *Network) names() names {
	all := names{}
	for _, node := range n.Nodes {
		all.addNodes(node.Name, node.Interfaces())
	}
	for name, members := range n.groups {
		all.addNodes(name, interfacesOf(members))
	}
	return all
}

// seenFrom lets the name of a host with several uplinks stand for its interface behind the node, if it has one.
func (all names) seenFrom(at *Node, nodes []*Node) names {
	seen := all
	for _, host := range nodes {
		inside := slices.DeleteFunc(host.Interfaces(), func(each *Node) bool { return !at.IsAbove(each) })
		if len(host.further) > 0 && len(inside) > 0 {
			seen = maps.Clone(seen)
			delete(seen, strings.ToLower(host.Name))
			seen.addNodes(host.Name, inside)
		}
	}
	return seen
}

func (all names) addNodes(name string, nodes []*Node) {
	for _, node := range nodes {
		for _, address := range node.Addresses {
			all.add(name, address.Addr())
		}
	}
}

func (all names) add(name string, addr netip.Addr) {
	all[strings.ToLower(name)] = append(all[strings.ToLower(name)], hostPrefix(addr))
}

// LabHostsHeading is the line in a lab's /etc/hosts that its nodes follow. They may be commented out.
const LabHostsHeading = "# The nodes of this qrouter lab\n"

// surroundingLab returns the names of the lab that this process runs in, if it does. A machine's own
// /etc/hosts does not count, so a config means the same on every machine.
var surroundingLab = sync.OnceValue(func() names {
	hosts, _ := os.ReadFile("/etc/hosts") // without it this is no lab
	_, nodes, _ := strings.Cut(string(hosts), LabHostsHeading)
	all := names{}
	for line := range strings.Lines(nodes) {
		address, name, _ := strings.Cut(strings.Trim(line, "# \n"), " ")
		if addr, err := netip.ParseAddr(address); err == nil {
			all.add(name, addr)
		}
	}
	return all
})

// ResolveNode replaces the name of a node of the surrounding lab, with or without a port, by its IPv4 address. It
// returns any other text as it is.
func ResolveNode(text string) string {
	replaced := fmt.Sprint(surroundingLab().replace(text, []family{ipv4}))
	if replaced != text {
		replaced, _, _ = strings.Cut(replaced, ",") // a host may have several
	}
	return replaced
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

// resolveNames returns the layers with addresses in place of the names.
func (in inputs) resolveNames(layers []Layer) []Layer {
	if len(in.names) == 0 {
		return layers
	}
	layers = slices.Clone(layers)
	for i := range layers {
		values := maps.Clone(layers[i].values)
		for name, keys := range takesNames {
			if single, ok := values[name].(tree); ok {
				values[name] = in.resolveTable(name, single, keys)
			} else if items, ok := asTrees(values[name]); ok {
				items = slices.Clone(items)
				for j := range items {
					items[j] = in.resolveTable(name, items[j], keys)
				}
				values[name] = items
			}
		}
		layers[i].values = values
	}
	return layers
}

func (in inputs) resolveTable(name string, table tree, keys map[string][]family) tree {
	table = maps.Clone(table)
	for key, wanted := range keys {
		if table[key] != nil && name == "rule" {
			table[key] = in.withSubnetsOfRouters(table[key], key == "lan")
		}
		if table[key] != nil {
			table[key] = in.names.replace(table[key], wanted)
		}
	}
	return table
}

// withSubnetsOfRouters lets a router's name in a rule stand for the hosts behind it too, where no NAT gives them its
// address. In a node that is itself behind the router, it stands for the router alone.
func (in inputs) withSubnetsOfRouters(value any, isLANEnd bool) any {
	text := Keys{}
	flatten(text, "", value)
	list := text[""]
	for word := range strings.SplitSeq(text[""], ",") {
		i := slices.IndexFunc(in.nodes, func(n *Node) bool { return n.IsRouter && strings.EqualFold(n.Name, strings.TrimSpace(word)) })
		var subnets []netip.Prefix
		switch {
		case i < 0:
		case in.nodes[i] == in.node && isLANEnd:
			subnets = in.node.subnetsInside(in.nodes)
		case !in.nodes[i].IsAbove(in.node):
			subnets = in.nodes[i].Reached(in.nodes)
		}
		for _, subnet := range subnets {
			list += "," + subnet.String()
		}
	}
	if list == text[""] {
		return value
	}
	return list
}

// subnetsInside returns a router's LAN, and the subnets beyond it.
func (n *Node) subnetsInside(nodes []*Node) (subnets []netip.Prefix) {
	for _, lan := range n.LAN {
		subnets = append(subnets, lan.Masked())
	}
	return append(subnets, n.subnetsBeyondLAN(nodes)...)
}

// replace returns a value that is no name as it is, for its parser to judge.
func (all names) replace(value any, wanted []family) any {
	text := Keys{}
	flatten(text, "", value)
	words, replaced := strings.Split(text[""], ","), false
	for i, word := range words {
		name, ports, hasPorts := strings.Cut(strings.TrimSpace(word), ":")
		var found []string
		for _, address := range all[strings.ToLower(name)] {
			if slices.ContainsFunc(wanted, func(f family) bool { return f.bits == address.Bits() }) {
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
