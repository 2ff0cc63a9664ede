package router

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
)

// Stats tells what became of the packets, each segment of a GSO packet
// counted by itself:
//
//	Received + Created + the pipelines' duplicates
//	  = Sent + Absorbed + Held + Drops + Blocks + the pipelines' drops, queued and in flight
type Stats struct {
	// SideStats is the sum over the Sides.
	SideStats
	Sides  []SideStats
	Uptime time.Duration
	Flows  int
	// Created counts the router's own packets, and those that fragmentation or a rule adds. Absorbed counts the
	// packets for the router itself, and those that reassembly removes.
	Created, Absorbed uint64
	// Held counts the fragments that wait for the rest of their datagram, and the packets that wait in a rate
	// limit, in a rule's delay line, for conntrack or for a MAC address.
	Held uint64
	// Drops are those outside the pipelines, most of them before a packet has a class. TableFull,
	// HostLimit and NoPort count the packets for which the flow table refused a new flow. The first two
	// also count the joins that the multicast proxy refused.
	Drops packet.Drops
	// Blocks are the drops that are configured or commanded: by rules, rate limits, resets and a link that
	// is down.
	Blocks    packet.Blocks
	Pipelines [packet.NumDirections]qdisc.Stats
	// Rates are the links' current rates, or 0 where unshaped.
	Rates [packet.NumDirections]qdisc.Rate
	// LinkBytes is what each link has carried, with its overhead, and so compares with Rates.
	LinkBytes [packet.NumDirections]uint64
}

// SideStats counts what was read from a device and written to it.
type SideStats struct{ Received, Sent qdisc.Count }

// Stats returns a copy of the counters.
func (r *Router) Stats() (stats Stats) {
	r.do(func(now time.Duration) { stats = r.collectStats(now) })
	return stats
}

func (r *Router) collectStats(now time.Duration) Stats {
	stats := r.stats
	stats.Sides = slices.Clone(stats.Sides)
	stats.Uptime = now
	stats.Flows = r.table.Len(now)
	for _, side := range stats.Sides {
		stats.Received = stats.Received.Plus(side.Received)
		stats.Sent = stats.Sent.Plus(side.Sent)
	}
	for d := range r.links {
		stats.Pipelines[d] = r.links[d].pipeline.Stats(now)
		stats.Rates[d] = r.links[d].pipeline.Rate()
		stats.LinkBytes[d] = r.links[d].pipeline.LinkBytes()
	}
	stats.Held = r.limits.held() + r.lookups.held() + r.unresolved.held()
	for _, reassembler := range r.reassemblers {
		held, absorbed := reassembler.Counts()
		stats.Held += held
		stats.Absorbed += absorbed
	}
	return stats
}

// flowsPerPage keeps each interruption of forwarding to about 30 µs.
const flowsPerPage = 256

// pauseFactor keeps a listing from taking more than 2% of the time of a router that has packets to
// forward.
const pauseFactor = 50

// Flows lists the flows, a few at a time, while packets go on passing.
func (r *Router) Flows() iter.Seq[nat.Record] {
	return func(yield func(nat.Record) bool) {
		var at nat.Cursor
		var seen uint64
		page := make([]nat.Record, flowsPerPage)
		for more := true; more; {
			var pause time.Duration
			r.do(func(now time.Duration) {
				page, more = r.table.List(&at, page, now)
				received := r.stats.Sides[wan].Received.Packets + r.stats.Sides[wan].Sent.Packets
				if received != seen {
					seen = received
					pause = pauseFactor * (time.Since(r.start) - now)
				}
			})
			time.Sleep(min(pause, 10*time.Millisecond))
			for _, record := range page {
				if !yield(record) {
					return
				}
			}
		}
	}
}

// Accounts returns what each LAN host has carried.
func (r *Router) Accounts() (all []nat.Account) {
	r.do(func(time.Duration) { all = r.table.Accounts() })
	return all
}

// MappedEndpoint returns the LAN endpoint to which a WAN port is allocated for its own flows, if any.
func (r *Router) MappedEndpoint(proto packet.Proto, port uint16) (lan netip.AddrPort, mapped bool) {
	r.do(func(now time.Duration) { lan, mapped = r.table.MappedEndpoint(proto, port, now) })
	return lan, mapped
}

// MappedPort returns the WAN port that a LAN endpoint's own flows use, if they have one for all remote hosts.
func (r *Router) MappedPort(proto packet.Proto, lan netip.AddrPort) (port uint16, mapped bool) {
	r.do(func(now time.Duration) { port, mapped = r.table.MappedPort(proto, lan, now) })
	return port, mapped
}

// PublicAddress returns the IPv4 address by which a remote host knows the router, if the WAN has one.
func (c *Config) PublicAddress(remote netip.Addr) netip.Addr {
	best := nat.Alias{Address: c.Sides[wan].Address.Addr()}
	for _, alias := range c.NAT.Aliases {
		if alias.To.Contains(remote) && alias.To.Bits() > best.To.Bits() {
			best = alias
		}
	}
	return best.Address
}

// Restore adds the saved flows of an earlier router, before Run. It returns how many.
func (r *Router) Restore(flows []nat.Record) (restored int) {
	r.do(func(now time.Duration) { restored = r.table.Restore(flows, now) })
	return restored
}

// SideOf returns the index of the side that an address is routed to. own is set
// for the router's addresses, and neither for one that is not routed.
func (c *Config) SideOf(addr netip.Addr) (side int, routed, own bool) {
	routes := c.routeTable()
	to := routes.lookup(addr)
	return int(to), to >= 0, to == self
}

// SwapRemoteRTTs is that of nat.Table. The answers to a Prober count too.
func (r *Router) SwapRemoteRTTs(next nat.RemoteRTTs) (collected nat.RemoteRTTs) {
	r.do(func(time.Duration) { collected = r.table.SwapRemoteRTTs(next) })
	return collected
}
