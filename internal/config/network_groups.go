package config

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"qrouter/packet"
	"qrouter/router"
)

// readGroups reads [group], whose keys are the groups' names.
func (n *Network) readGroups(root *table) {
	t := root.table("group")
	groups := map[string][]*Node{}
	for _, name := range slices.Sorted(maps.Keys(t.sources[0].values)) {
		members := condition(t, name, n.hostsNamed)
		switch {
		case !nodeName.MatchString(name):
			t.errorf(name, "is not a name: use a letter, and then up to 39 letters, digits, dashes or underscores")
		case n.Find(name) != nil:
			t.errorf(name, "is the name of a node too: choose another")
		}
		groups[strings.ToLower(name)] = n.inOrder(slices.Concat(members...))
	}
	n.groups = groups
}

// inOrder returns each of the hosts once, in the order of the file.
func (n *Network) inOrder(hosts []*Node) []*Node {
	return slices.DeleteFunc(slices.Clone(n.Nodes), func(node *Node) bool { return !slices.Contains(hosts, node) })
}

// hostsNamed returns a host, the members of a group, or the hosts behind a router.
func (n *Network) hostsNamed(name string) ([]*Node, error) {
	if members := n.groups[strings.ToLower(name)]; members != nil {
		return members, nil
	}
	named := n.Find(name)
	if named == nil {
		known := slices.Collect(maps.Keys(n.groups))
		for _, node := range n.Nodes {
			known = append(known, node.Name)
		}
		return nil, fmt.Errorf("the lab has no host, router or group %q%s", name, didYouMean(name, known))
	}
	hosts := slices.DeleteFunc(slices.Clone(n.Nodes), func(node *Node) bool {
		return node.IsRouter || !slices.ContainsFunc(node.Interfaces(), named.IsAbove)
	})
	if len(hosts) == 0 {
		return nil, fmt.Errorf("%s stands for the hosts behind it, and has none", named.Name)
	}
	return hosts, nil
}

// Hosts returns those that a list of names between commas stands for.
func (n *Network) Hosts(list string) ([]*Node, error) {
	var all []*Node
	for name := range strings.SplitSeq(list, ",") {
		hosts, err := n.hostsNamed(strings.TrimSpace(name))
		if err != nil {
			return nil, err
		}
		all = append(all, hosts...)
	}
	return n.inOrder(all), nil
}

// A Pair is the traffic from one host to another.
type Pair struct{ From, To *Node }

// A Filter picks packets at a host's interface: those that it sends to an address, or those that it receives from one.
type Filter struct {
	At        *Node
	Direction packet.Direction
	Peer      netip.Addr
}

// filtersOf returns filters that pick all of a pair's packets. included says which other pairs they may pick too, and
// avoid which interfaces are to be left alone if the other end will do.
//
// A host that is behind a NAT can be recognised only from its own side. If both are, there may be no filter
// that picks nothing else, and alsoHit has the other pairs.
func (n *Network) filtersOf(pair Pair, included func(Pair) bool, avoid func(*Node) bool) (filters []Filter, alsoHit []Pair) {
	for _, from := range pair.From.Interfaces() {
		for _, to := range pair.To.Interfaces() {
			for family := range min(len(from.Addresses), len(to.Addresses)) {
				sent, sentHits := n.filterAt(from, packet.Upload, to, family, included)
				received, receivedHits := n.filterAt(to, packet.Download, from, family, included)
				if len(receivedHits) < len(sentHits) || len(receivedHits) == len(sentHits) && avoid(from) {
					sent = received
					sentHits = receivedHits
				}
				filters = append(filters, sent)
				alsoHit = append(alsoHit, sentHits...)
			}
		}
	}
	return filters, alsoHit
}

func (n *Network) filterAt(at *Node, d packet.Direction, peer *Node, family int, included func(Pair) bool) (f Filter, alsoHit []Pair) {
	nat := at.natBefore(peer, family)
	if nat == nil {
		return Filter{at, d, peer.Addresses[family].Addr()}, nil
	}
	behind, _ := n.hostsNamed(nat.Name) // peer is one
	for _, other := range behind {
		pair := Pair{at.Host(), other}
		if d == packet.Download {
			pair = Pair{other, at.Host()}
		}
		if other != at.Host() && !included(pair) {
			alsoHit = append(alsoHit, pair)
		}
	}
	return Filter{at, d, nat.Addresses[family].Addr()}, alsoHit
}

// describeAlsoHit completes a sentence about a filter's other pairs.
func describeAlsoHit(alsoHit []Pair) string {
	return fmt.Sprintf("also applies from %s to %s, since both ends are behind NATs and it cannot tell their hosts apart", alsoHit[0].From.Name, alsoHit[0].To.Name)
}

// readLatency reads the latency matrix, and gives each delay to a node that can apply it.
func (n *Network) readLatency(root *table) {
	matrix := root.table("latency")
	delays, places := n.readMatrix(matrix)
	byName := func(a, b Pair) int {
		return cmp.Or(cmp.Compare(a.From.Name, b.From.Name), cmp.Compare(a.To.Name, b.To.Name))
	}
	for _, pair := range slices.SortedFunc(maps.Keys(delays), byName) {
		place := places[pair]
		hasNoLink := func(at *Node) bool { return len(at.Host().further) > 0 }
		filters, alsoHit := n.filtersOf(pair, func(other Pair) bool { return delays[other] == delays[pair] }, hasNoLink)
		if len(alsoHit) > 0 {
			place.row.errorf(place.key, "%s: give both the same latency, or set nat.enabled = false on a router", describeAlsoHit(alsoHit))
		}
		for _, f := range filters {
			if !f.delayBy(delays[pair]) {
				place.row.errorf(place.key, "cannot be applied from %s to %s, since no link lies between them: %s", pair.From.Name, pair.To.Name, f.At.Host().whyNoLink())
			}
		}
	}
}

// delayBy gives the delay to the host's own link, or to the router of a host that cannot have one. It reports whether it could.
func (f Filter) delayBy(delay time.Duration) bool {
	node := f.At
	if len(f.At.Host().further) > 0 {
		node = f.At.Behind
		if node == nil || slices.ContainsFunc(node.LAN, func(lan netip.Prefix) bool { return lan.Contains(f.Peer) }) {
			return false
		}
	}
	if node.peerDelays == nil {
		node.peerDelays = map[router.Peers]time.Duration{}
	}
	own := slices.IndexFunc(f.At.Addresses, func(p netip.Prefix) bool { return p.Addr().Is4() == f.Peer.Is4() })
	node.peerDelays[router.Peers{LAN: f.At.Addresses[own].Addr(), Remote: f.Peer, Direction: f.Direction}] = delay
	return true
}

// matrixPlace is an entry of the latency matrix.
type matrixPlace struct {
	row *table
	key string
}

// readMatrix lets an entry hold in both directions, unless the reverse has one of its own.
func (n *Network) readMatrix(matrix *table) (delays map[Pair]time.Duration, places map[Pair]matrixPlace) {
	delays = map[Pair]time.Duration{}
	places = map[Pair]matrixPlace{}
	for _, from := range slices.Sorted(maps.Keys(matrix.sources[0].values)) {
		row := matrix.table(from)
		senders, err := n.hostsNamed(from)
		if err != nil {
			matrix.errorf(from, "%v", err)
		}
		for _, to := range slices.Sorted(maps.Keys(row.sources[0].values)) {
			delay, _ := optional(row, to, parseDelay)
			receivers, err := n.hostsNamed(to)
			pairs := pairsOf(senders, receivers)
			if err != nil {
				row.errorf(to, "%v", err)
			} else if len(pairs) == 0 && len(senders) > 0 {
				row.errorf(to, "has no effect, since it names only one host")
			}
			for _, pair := range pairs {
				if earlier, isGiven := delays[pair]; isGiven && earlier != delay {
					row.errorf(to, "gives %s to %s a second latency, after %v: let the groups not overlap", pair.From.Name, pair.To.Name, earlier)
				}
				delays[pair] = delay
				places[pair] = matrixPlace{row, to}
			}
		}
	}
	for _, pair := range slices.Collect(maps.Keys(delays)) {
		reverse := Pair{pair.To, pair.From}
		if _, isGiven := delays[reverse]; !isGiven {
			delays[reverse] = delays[pair]
			places[reverse] = places[pair]
		}
	}
	maps.DeleteFunc(delays, func(_ Pair, delay time.Duration) bool { return delay == 0 })
	return delays, places
}

func pairsOf(senders, receivers []*Node) (pairs []Pair) {
	for _, from := range senders {
		for _, to := range receivers {
			if from != to {
				pairs = append(pairs, Pair{from, to})
			}
		}
	}
	return pairs
}
