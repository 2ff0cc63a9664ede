package router

import (
	"slices"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

// neighboursPerCall keeps each interruption of forwarding short.
const neighboursPerCall = 16

// SetNeighbours passes on changes in the LANs' neighbour caches, in their order. Addresses with one MAC
// address then count as one host. See nat.Table.SetNeighbour.
func (r *Router) SetNeighbours(changes []nat.Neighbour) {
	for some := range slices.Chunk(changes, neighboursPerCall) {
		r.do(func(now time.Duration) {
			for _, n := range some {
				r.table.SetNeighbour(n, now)
			}
			r.releaseUnresolved(some, now)
		})
	}
}

// ForgetDevices lets each address count as a host of its own again.
func (r *Router) ForgetDevices() {
	r.do(func(time.Duration) { r.unresolved.requests = nil })
	for more := true; more; {
		r.do(func(time.Duration) { more = r.table.ForgetDevices() })
	}
}

// shares returns the hosts of the weights and the rate limits, in the order in which those are kept.
func (r *Router) shares() (shares [packet.NumDirections]nat.Shares) {
	for d := range shares {
		for _, s := range r.cfg.Pipelines[d].Shares {
			shares[d].Weights = append(shares[d].Weights, nat.HostSet{Networks: s.Networks, MACs: s.MACs})
		}
		for _, l := range r.limits.hostsByDirection[d] {
			shares[d].Limits = append(shares[d].Limits, nat.HostSet{Networks: l.Networks, MACs: l.MACs})
		}
	}
	return shares
}
