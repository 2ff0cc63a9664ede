package network

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"qrouter/internal/config"
	"qrouter/internal/linux/nftables"
	"qrouter/internal/record"
	"qrouter/packet"
)

// A partition drops packets at the hosts' ports of the switch, by nftables. Every packet passes one at each end, so it
// holds on a LAN and without a link too, and the hosts see nothing of it.

// partitions has the pairs that are cut.
type partitions struct {
	mu  sync.Mutex // for all below, and for the table
	cut map[config.Pair]bool
	// alsoCut has the pairs that cannot be told from those.
	alsoCut []config.Pair
}

func (n *Network) partition(f config.Fault) (warning string, err error) {
	n.partitions.mu.Lock()
	defer n.partitions.mu.Unlock()
	cut := map[config.Pair]bool{}
	if f.Action == config.Partition || len(f.Targets) > 0 {
		pairs, err := n.Plan.PairsOf(f)
		if err != nil {
			return "", err
		}
		maps.Copy(cut, n.partitions.cut)
		for _, pair := range pairs {
			cut[pair] = f.Action == config.Partition
		}
		maps.DeleteFunc(cut, func(_ config.Pair, isCut bool) bool { return !isCut })
	}
	filters, alsoCut, warning := n.Plan.FiltersFor(cut)
	if err := n.Switch.Do(nftables.ReplaceBridge(n.chainsFor(cut, filters)...).Commit); err != nil {
		return "", errors.Join(fmt.Errorf("cannot filter in the switch: %w", err), errors.New("partitions need nftables for bridges: run `modprobe nf_tables`"))
	}
	n.Recorder.Add(record.Event{Kind: string(f.Action), Text: f.String()})
	n.partitions.cut = cut
	n.partitions.alsoCut = alsoCut
	return warning, nil
}

// dropChains lets the ports that drop the same packets share a chain, so a partition has about one rule for each host.
type dropChains struct {
	forward nftables.Chain
	shared  []nftables.Chain
	nameOf  map[string]string
}

// add drops the packets at a port that match any of the peers. key is the same for the same peers.
func (c *dropChains) add(atPort nftables.Rule, key string, peers []nftables.Rule) {
	if c.nameOf[key] == "" {
		chain := nftables.Chain{Name: fmt.Sprint("peers", len(c.shared))}
		for _, peer := range peers {
			chain.Rules = append(chain.Rules, nftables.All(peer, nftables.Drop))
		}
		c.shared = append(c.shared, chain)
		c.nameOf[key] = chain.Name
	}
	c.forward.Rules = append(c.forward.Rules, nftables.All(atPort, nftables.Jump(c.nameOf[key])))
}

func (n *Network) chainsFor(cut map[config.Pair]bool, filters map[config.Filter]bool) []nftables.Chain {
	if len(cut) == 0 {
		return nil
	}
	// Address resolution goes on. Otherwise a partition would not be one-way, and would outlast its heal.
	chains := dropChains{nameOf: map[string]string{}, forward: nftables.Chain{Name: "forward", Hook: nftables.BridgeForward, Rules: []nftables.Rule{
		nftables.All(nftables.ARP, nftables.Accept), nftables.All(nftables.NeighbourDiscovery, nftables.Accept),
	}}}
	n.dropByAddress(&chains, filters)
	n.dropByPort(&chains, cut)
	return append(chains.shared, chains.forward)
}

func (n *Network) portOf(hostInterface *config.Node) string {
	host := n.built(hostInterface.Host())
	return host.ports[slices.Index(host.Interfaces(), hostInterface)]
}

func (n *Network) dropByAddress(chains *dropChains, filters map[config.Filter]bool) {
	type place struct {
		at        *config.Node
		direction packet.Direction
	}
	peers := map[place][]netip.Addr{}
	for f := range filters {
		peers[place{f.At, f.Direction}] = append(peers[place{f.At, f.Direction}], f.Peer)
	}
	for where, addresses := range peers {
		atPort, hasPeer := nftables.In(n.portOf(where.at)), nftables.BridgedTo
		if where.direction == packet.Download {
			atPort, hasPeer = nftables.Out(n.portOf(where.at)), nftables.BridgedFrom
		}
		slices.SortFunc(addresses, netip.Addr.Compare)
		var matches []nftables.Rule
		for _, addr := range addresses {
			matches = append(matches, hasPeer(addr))
		}
		chains.add(atPort, fmt.Sprint(where.direction, addresses), matches)
	}
}

// dropByPort is for hosts on one LAN, which could also use link-local addresses, added ones, or multicast.
func (n *Network) dropByPort(chains *dropChains, cut map[config.Pair]bool) {
	peers := map[*config.Node][]string{}
	for pair := range cut {
		for _, from := range pair.From.Interfaces() {
			for _, to := range pair.To.Interfaces() {
				if from.Behind == to.Behind {
					peers[from] = append(peers[from], n.portOf(to))
				}
			}
		}
	}
	for from, ports := range peers {
		slices.Sort(ports)
		var matches []nftables.Rule
		for _, port := range ports {
			matches = append(matches, nftables.Out(port))
		}
		chains.add(nftables.In(n.portOf(from)), fmt.Sprint("ports", ports), matches)
	}
}

// CutOff returns the hosts that a partition keeps this one from sending to.
func (node *Node) CutOff() (names []string) {
	n := node.network
	n.partitions.mu.Lock()
	defer n.partitions.mu.Unlock()
	for _, other := range n.Plan.Nodes {
		if pair := (config.Pair{From: node.Node, To: other}); n.partitions.cut[pair] || slices.Contains(n.partitions.alsoCut, pair) {
			names = append(names, other.Name)
		}
	}
	return names
}
