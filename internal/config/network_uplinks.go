package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Each interface of a host is a Node, so that addresses are assigned and NATs are seen alike for all. The first is the host itself.

// maxUplinks keeps the routing tables of a host's interfaces apart from those that programs commonly use.
const maxUplinks = 8

// publicName stands for the public network where a router's name can.
const publicName = "public"

// Interfaces returns the node itself, and then a host's further interfaces.
func (n *Node) Interfaces() []*Node { return append([]*Node{n}, n.further...) }

// Host returns the node that an interface belongs to.
func (n *Node) Host() *Node { return cmp.Or(n.owner, n) }

// UplinkName returns the name of an interface in the key carrier: that of its router.
func (n *Node) UplinkName() string {
	if n.Behind == nil {
		return publicName
	}
	return n.Behind.Name
}

func interfacesOf(nodes []*Node) []*Node {
	all := slices.Clone(nodes)
	for _, n := range nodes {
		all = append(all, n.further...)
	}
	return all
}

// readUplinks sets Behind, and adds an interface for each further router.
func (n *Node) readUplinks(byName map[string]*Node, routers []string) {
	names := list(n.table, "behind", parseText)
	switch {
	case n.IsRouter && len(names) > 1:
		n.table.errorf("behind", "a router has one WAN: give one name")
	case len(names) > maxUplinks:
		n.table.errorf("behind", "a host has at most %d uplinks", maxUplinks)
	case len(slices.Compact(slices.Sorted(slices.Values(names)))) < len(names):
		n.table.errorf("behind", "names a router twice")
	}
	for i, name := range names {
		at := n
		if i > 0 {
			at = &Node{Name: n.Name, MTU: n.MTU, owner: n, table: n.table, ipv6: n.ipv6}
			n.further = append(n.further, at)
		}
		switch other := byName[name]; {
		case other != nil && other.IsRouter:
			at.Behind = other
		case other != nil:
			n.table.errorf("behind", "%q is a host: give a router's name", name)
		case name == publicName:
		case len(routers) == 0:
			n.table.errorf("behind", "there is no router %q: add a line [router.%[1]s]", name)
		default:
			n.table.errorf("behind", "there is no router %q%s", name, cmp.Or(didYouMean(name, routers), ": the routers are "+strings.Join(routers, ", ")))
		}
	}
}

// readCarrier returns which of a host's interfaces have no carrier.
func readCarrier(root *table, host *Node) (unplugged []bool) {
	if host == nil || host.IsRouter {
		return nil
	}
	t := root.table("carrier")
	for _, each := range host.Interfaces() {
		hasCarrier, isGiven := optional(t, each.UplinkName(), parseBool)
		unplugged = append(unplugged, isGiven && !hasCarrier)
	}
	return unplugged
}

// linkKeyIn returns a key that a host can have only with a link of its own, or "".
func linkKeyIn(values tree) (found string) {
	for key, value := range values {
		steps, _ := asTrees(value)
		switch key {
		case "carrier", "scenario", "at", "reset", "unset":
		case "step":
			for _, step := range steps {
				found = max(found, linkKeyIn(step))
			}
		default:
			found = max(found, key)
		}
	}
	return found
}

// whyNoLink explains why a host that has no link of its own does not take a link's keys.
func (n *Node) whyNoLink() string {
	if len(n.further) > 0 {
		return fmt.Sprintf("%s has several uplinks, and so no link of its own: impair them on its routers, such as %s", n.Name, n.further[0].UplinkName())
	}
	return fmt.Sprintf("%s has no link of its own: add a line [host.%[1]s.link] to the lab's file", n.Name)
}

// checkCarrierOnly refuses the keys that would do nothing on a host without a link.
func checkCarrierOnly(root *table, host *Node) {
	for _, s := range root.sources {
		if key := linkKeyIn(s.values); key != "" && s.layer.origin != fromCode && s.values[key] != nil {
			root.doc.addProblem(s, key, host.whyNoLink())
		}
	}
}
