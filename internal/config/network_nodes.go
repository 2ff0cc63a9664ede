package config

import (
	"net/netip"
	"slices"
	"strconv"
	"sync"

	"qrouter/router"
)

// build makes the config of a router, or of a host.
func (n *Node) build(nodes []*Node, names names) (err error) {
	if n.IsRouter || len(n.layers) > 1 || linkKeyIn(n.layers[0].values) != "" || n.peerDelays != nil {
		n.Config, err = n.buildSpec(nodes, names, false)
		return err
	}
	n.CarrierConfig = sync.OnceValues(func() (*Spec, error) { return n.buildSpec(nodes, names, true) })
	if n.HasCarrierKeys() {
		_, err = n.CarrierConfig()
	}
	return err
}

// HasCarrierKeys reports whether a host without a link needs its CarrierConfig from the start.
func (n *Node) HasCarrierKeys() bool { return n.CarrierConfig != nil && len(n.layers[0].values) > 0 }

func (n *Node) buildSpec(nodes []*Node, names names, carrierOnly bool) (*Spec, error) {
	side := func(name string, addresses []netip.Prefix) Keys {
		keys := Keys{"tun": name}
		for i, address := range addresses {
			keys["address"+families[i].suffix] = address.String()
		}
		return keys
	}
	r := inputs{names: names.seenFrom(n, nodes), node: n, nodes: nodes, carrierOnly: carrierOnly, withoutLAN: !n.IsRouter}
	r.layers = append(slices.Clone(n.layers), Values(side("wan", n.Addresses).Under("wan"), Keys{"wan.mtu": strconv.Itoa(n.MTU)}))
	if n.IsRouter {
		var routes []Keys
		for _, subnet := range n.subnetsBeyondLAN(nodes) {
			routes = append(routes, Keys{"to": subnet.String(), "via": "lan"})
		}
		r.layers = append(r.layers, Tables("lan", side("lan", n.LAN)), Tables("route", routes...))
	} else {
		r.layers = append(r.layers, Values(Keys{"nat.enabled": "false", "nat.filter_ipv6": "false"}))
	}
	spec, err := r.build()
	if err != nil {
		return nil, err
	}
	return spec.adjusted(func(c *Spec) {
		c.Router.PeerDelays = n.peerDelays
		c.Router.Punctual = false // that keeps a processor, and the routers of a lab share theirs
		if !n.IsRouter {
			c.Sides = append(c.Sides, Side{Device: Device{Name: "eth0"}})
			c.Router.Sides[0].Kernel = true
			c.Router.Sides = append(c.Router.Sides, router.Side{Kernel: true, MTU: defaultMTU})
			c.Router.Splice = &router.Splice{Forwards4: true, Forwards6: true, Bridged: true}
			c.keepDSCP()
		}
		c.checkRulesAt(n, interfacesOf(nodes))
	}), nil
}

// subnetsBeyondLAN returns those that a router reaches through the routers on its LAN.
func (n *Node) subnetsBeyondLAN(nodes []*Node) (subnets []netip.Prefix) {
	for _, child := range nodes {
		if child.Behind == n && child.IsRouter {
			subnets = append(subnets, child.Reached(nodes)...)
		}
	}
	return subnets
}
