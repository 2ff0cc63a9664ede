package lab

import (
	"net/netip"
	"slices"

	"qrouter/internal/network"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

// Router is a router, or a host's own link.
type Router struct {
	network *network.Network
	node    *network.Node
}

// Addr returns the IPv4 address of its WAN.
func (r *Router) Addr() netip.Addr { return r.node.Addresses[0].Addr() }

// Stats returns its counters.
func (r *Router) Stats() router.Stats { return r.node.Daemon.Router.Stats() }

// Flows returns those in its table.
func (r *Router) Flows() []nat.Record { return slices.Collect(r.node.Daemon.Router.Flows()) }

// Reset breaks TCP flows off at both ends. As Forget and Rebind, it takes some of Flows, and returns how many it has changed.
func (r *Router) Reset(flows ...nat.Record) int { return r.node.Daemon.Router.Reset(keysOf(flows)) }

// Forget ends flows in silence, as a NAT's timeout does.
func (r *Router) Forget(flows ...nat.Record) int { return r.node.Daemon.Router.Forget(keysOf(flows)) }

// Rebind gives flows new WAN ports.
func (r *Router) Rebind(flows ...nat.Record) int { return r.node.Daemon.Router.Rebind(keysOf(flows)) }

func keysOf(records []nat.Record) (flows []packet.Flow) {
	for _, record := range records {
		flows = append(flows, record.Flow)
	}
	return flows
}
