package lab

import (
	"maps"
	"net/netip"
	"strconv"
	"time"

	"qrouter/internal/config"
	"qrouter/qdisc"
)

// Network describes a lab, with each node under its name.
type Network struct {
	Routers, Hosts map[string]Node
	// Keys holds the keys that stand at the top of a lab's file: "seed", "dns", "group.eu", "latency.eu.us".
	Keys map[string]string
}

// Node describes a router or a host. The zero value is on the public network, with no rate limit,
// delay or loss.
type Node struct {
	// Behind is the name of a router. A host takes several, with commas between them.
	Behind string
	// These are assigned automatically unless given. For a router they are its WAN addresses.
	Address, Address6 netip.Addr
	// The link's values apply to each direction. Loss is from 0 to 1.
	Rate          qdisc.Rate
	Delay, Jitter time.Duration
	Loss          float64
	// Keys holds any other keys of a lab's file, written as for `qrouter set`: "nat.filtering",
	// "rule.dns.port", "run".
	Keys map[string]string
}

func (n Network) specs() (specs []config.NodeSpec) {
	for name, node := range n.Routers {
		specs = append(specs, config.NodeSpec{Name: name, IsRouter: true, Keys: node.keys()})
	}
	for name, node := range n.Hosts {
		specs = append(specs, config.NodeSpec{Name: name, Keys: node.keys()})
	}
	return specs
}

func (n Node) keys() config.Keys {
	keys := config.Keys{}
	add := func(key string, given bool, value string) {
		if given {
			keys[key] = value
		}
	}
	add("behind", n.Behind != "", n.Behind)
	add("address", n.Address.IsValid(), n.Address.String())
	add("address6", n.Address6.IsValid(), n.Address6.String())
	add("link.rate", n.Rate != 0, n.Rate.String())
	add("link.delay", n.Delay != 0, n.Delay.String())
	add("link.jitter", n.Jitter != 0, n.Jitter.String())
	add("link.loss", n.Loss != 0, strconv.FormatFloat(100*n.Loss, 'f', -1, 64)+"%")
	maps.Copy(keys, n.Keys)
	return keys
}
