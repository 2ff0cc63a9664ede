package config

import (
	"fmt"
	"net/netip"
	"slices"

	"qrouter/classify"
)

// checkRulesAt finds the rules of a node that name other nodes whose packets it cannot see under those names.
func (c *Spec) checkRulesAt(at *Node, nodes []*Node) {
	for i := range c.Router.Rules {
		if problem := at.problemOf(&c.Router.Rules[i], nodes); problem != "" {
			c.ruleProblems[i] = problem
		}
	}
}

func (n *Node) problemOf(r *classify.Rule, nodes []*Node) string {
	var lans []*Node
	for _, entry := range r.LAN {
		lans = append(lans, nodesIn(entry, nodes)...)
	}
	for _, entry := range r.Remote {
		problem := problemOfAll(entry, nodes, func(remote *Node, family int) string { return n.problemAsRemote(remote, lans, len(r.LAN) == 0, family) })
		if problem != "" {
			return problem
		}
	}
	for _, entry := range r.LAN {
		if problem := problemOfAll(entry, nodes, n.problemAsLAN); problem != "" {
			return problem
		}
	}
	return ""
}

func nodesIn(entry netip.Prefix, nodes []*Node) []*Node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *Node) bool {
		return !slices.ContainsFunc(n.Addresses, func(address netip.Prefix) bool { return entry.Contains(address.Addr()) })
	})
}

// problemOfAll returns a problem only if every node in the entry has one. Two LANs may use the same addresses.
func problemOfAll(entry netip.Prefix, nodes []*Node, problemOf func(n *Node, family int) string) (first string) {
	family := slices.IndexFunc(families[:], func(f family) bool { return f.bits == entry.Addr().BitLen() })
	for _, n := range slices.Backward(nodesIn(entry, nodes)) {
		first = problemOf(n, family)
		if first == "" {
			return ""
		}
	}
	return first
}

// natBefore returns the router whose address stands for another node's here, or nil.
func (n *Node) natBefore(other *Node, family int) (nat *Node) {
	for at := other.Behind; at != nil && !at.IsAbove(n); at = at.Behind {
		if at.hides(family) {
			nat = at
		}
	}
	return nat
}

func (n *Node) problemAsLAN(other *Node, family int) string {
	nat := n.natBefore(other, family)
	switch {
	case !n.IsAbove(other):
		return fmt.Sprintf("can never match %s, which is not behind %s: lan is the near end, whoever sends; write remote = %[1]q", other.Name, n.Name)
	case nat != nil:
		return fmt.Sprintf("can never match %s over IPv4, since %s translates its address: put the rule on %s, or write lan = %[2]q for all behind that",
			other.Name, nat.Name, other.Behind.Name)
	}
	return ""
}

// problemAsRemote takes the nodes that the rule's lan names, unless anyLAN says that it has no such key.
func (n *Node) problemAsRemote(other *Node, lans []*Node, anyLAN bool, family int) string {
	nat := n.natBefore(other, family)
	isInside := n.IsAbove(other) && (other != n || !n.IsRouter)
	neighbour := slices.IndexFunc(lans, func(lan *Node) bool { return lan != other && n.IsAbove(lan) })
	switch {
	case isInside && len(lans) > 0 && !slices.ContainsFunc(lans, n.IsAbove):
		return fmt.Sprintf("can never match: lan is the near end, and remote the far end, whoever sends; write lan = %q and remote = %q", other.Name, lans[0].Name)
	case isInside && (anyLAN || !n.IsRouter):
		return fmt.Sprintf("can never match %s as the far end: write lan = %[1]q", other.Name)
	case isInside && neighbour >= 0 && !slices.ContainsFunc(lans, func(lan *Node) bool { return n.relaysBetween(lan, other) }):
		return n.adviceForNeighbours(lans[neighbour], other)
	case nat != nil && !isInside:
		return fmt.Sprintf("can never match %s over IPv4, since %s translates its address: put the rule on %s with lan = %[1]q, or write remote = %[2]q for all behind that",
			other.Name, nat.Name, other.Behind.Name)
	}
	return ""
}

// relaysBetween reports whether the router carries packets between two nodes behind it. A host sends it all that
// is not for the host's own subnet.
func (n *Node) relaysBetween(a, b *Node) bool {
	if !n.IsAbove(a) || a.Behind == b.Behind {
		return false
	}
	for common := a.Behind; common != nil && common != n; common = common.Behind {
		if common.IsAbove(b) {
			return false
		}
	}
	return true
}

func (n *Node) adviceForNeighbours(near, far *Node) string {
	advice := fmt.Sprintf("put the rule on %s with remote = %q", near.Name, far.Name)
	if !near.IsRouter {
		advice += fmt.Sprintf(", as [[host.%s.rule]] or with `qrouter rule add %[1]s`, which needs a line [host.%[1]s.link] in the file", near.Name)
	}
	return fmt.Sprintf("can never match: traffic between %s and %s does not pass %s; %s", near.Name, far.Name, n.Name, advice)
}
