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
	"qrouter/packet"
)

// A partition drops packets at the hosts' ports of the switch, by nftables. Every packet passes one at each end, so it
// holds on a LAN and without a link too, and the hosts see nothing of it.

// partitions has the pairs that are cut.
type partitions struct {
	mu  sync.Mutex // for cut, and for the table
	cut map[config.Pair]bool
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
	filters, warning := n.Plan.FiltersFor(cut)
	if err := n.Switch.Do(nftables.ReplaceBridge(n.chainsFor(filters)...).Commit); err != nil {
		return "", errors.Join(fmt.Errorf("cannot filter in the switch: %w", err), errors.New("partitions need nftables for bridges: run `modprobe nf_tables`"))
	}
	n.partitions.cut = cut
	return warning, nil
}

// chainsFor lets the ports that drop the same addresses share a chain, so a partition has about one rule for each host.
func (n *Network) chainsFor(filters map[config.Filter]bool) []nftables.Chain {
	type place struct {
		at        *config.Node
		direction packet.Direction
	}
	peers := map[place][]netip.Addr{}
	for f := range filters {
		peers[place{f.At, f.Direction}] = append(peers[place{f.At, f.Direction}], f.Peer)
	}
	if len(peers) == 0 {
		return nil
	}
	// Address resolution goes on, as ARP does. Otherwise a partition would not be one-way, and would outlast its heal.
	forward := nftables.Chain{Name: "forward", Hook: nftables.BridgeForward, Rules: []nftables.Rule{nftables.All(nftables.NeighbourDiscovery, nftables.Accept)}}
	var chains []nftables.Chain
	chainOf := map[string]string{}
	for where, addresses := range peers {
		host := n.built(where.at.Host())
		port := host.ports[slices.Index(host.Interfaces(), where.at)]
		atPort, hasPeer := nftables.In(port), nftables.BridgedTo
		if where.direction == packet.Download {
			atPort, hasPeer = nftables.Out(port), nftables.BridgedFrom
		}
		slices.SortFunc(addresses, netip.Addr.Compare)
		key := fmt.Sprint(where.direction, addresses)
		if chainOf[key] == "" {
			chain := nftables.Chain{Name: fmt.Sprint("peers", len(chains))}
			for _, addr := range addresses {
				chain.Rules = append(chain.Rules, nftables.All(hasPeer(addr), nftables.Drop))
			}
			chains = append(chains, chain)
			chainOf[key] = chain.Name
		}
		forward.Rules = append(forward.Rules, nftables.All(atPort, nftables.Jump(chainOf[key])))
	}
	return append(chains, forward)
}

// CutOff returns the hosts that a partition keeps this one from sending to.
func (node *Node) CutOff() (names []string) {
	n := node.network
	n.partitions.mu.Lock()
	defer n.partitions.mu.Unlock()
	for _, other := range n.Plan.Nodes {
		if n.partitions.cut[config.Pair{From: node.Node, To: other}] {
			names = append(names, other.Name)
		}
	}
	return names
}
