package router

import (
	"net/netip"
	"slices"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

// The router learns a device's addresses from the host's neighbour cache, which has an address only once the host has sent
// to it. So a blocked device would get a reply through from each new IPv6 address, and a pinhole would be shut for an
// address that the device only listens on. Where a rule or a pinhole names a MAC address, such a packet waits while
// the host resolves the address.

const (
	// resolveTimeout allows for a Wi-Fi client that sleeps between beacons. After it the packet goes on by its address.
	resolveTimeout = 500 * time.Millisecond
	// unresolvableTime is how long an address that got no answer is not asked for again.
	unresolvableTime = time.Minute
	maxUnresolvable  = 1024
	// These bound the packets that wait: those of one side, and of one address. Others go on. The first also keeps
	// a scan from the WAN from filling the neighbour cache.
	maxUnresolvedOfSide    = 32
	maxUnresolvedOfAddress = 8
)

type unresolved struct {
	requests chan netip.Addr // nil unless somebody resolves
	// forRules and forPinholes are set if those name MAC addresses.
	forRules, forPinholes bool
	holdQueue
	// unresolvable has when each address may be asked for again.
	unresolvable map[netip.Addr]time.Duration
}

// lanAddress returns the address for whose MAC address a packet waits.
func lanAddress(p *packet.Packet, path path) netip.Addr {
	if path.from == wan {
		return p.Dst().Addr()
	}
	return p.Src().Addr()
}

// Unresolved returns a channel of the LAN addresses for whose MAC address packets wait, until ForgetDevices is called.
// The caller answers with SetNeighbours, and gives the zero MAC address for one that cannot have any.
func (r *Router) Unresolved() <-chan netip.Addr {
	requests := make(chan netip.Addr, 4*maxUnresolvedOfSide)
	r.do(func(time.Duration) {
		r.unresolved.requests = requests
		r.unresolved.unresolvable = map[netip.Addr]time.Duration{}
	})
	return requests
}

// holdUnresolved reports whether it has kept a copy of p.
func (r *Router) holdUnresolved(p *packet.Packet, path path, now time.Duration) bool {
	u := &r.unresolved
	forRule := u.forRules && path.from.isLAN() && path.home.isLAN()
	forPinhole := u.forPinholes && path.from == wan && path.to.isLAN() && p.IsIPv6() && r.table.MayAdmitByMAC(p)
	if u.requests == nil || !forRule && !forPinhole {
		return false
	}
	addr := lanAddress(p, path)
	if _, isKnown := r.table.MACOf(addr); isKnown || now < u.unresolvable[addr] {
		return false
	}
	var ofSide, ofAddress int
	for _, w := range u.packets {
		if w.path.from == path.from {
			ofSide++
		}
		if lanAddress(w.Packet, w.path) == addr {
			ofAddress++
		}
	}
	if ofSide == maxUnresolvedOfSide || ofAddress == maxUnresolvedOfAddress || len(u.requests) == cap(u.requests) {
		return false
	}
	if ofAddress == 0 {
		u.requests <- addr
	}
	u.add(p, path, now+resolveTimeout)
	return true
}

// releaseUnresolved forwards the packets whose address has an answer, or has had none in time.
func (r *Router) releaseUnresolved(answers []nat.Neighbour, now time.Duration) {
	u := &r.unresolved
	u.release(func(w heldPacket) bool {
		addr := lanAddress(w.Packet, w.path)
		if now < w.deadline && !slices.ContainsFunc(answers, func(n nat.Neighbour) bool { return n.Addr == addr }) {
			return false
		}
		if _, isKnown := r.table.MACOf(addr); !isKnown {
			if len(u.unresolvable) == maxUnresolvable {
				clear(u.unresolvable)
			}
			u.unresolvable[addr] = now + unresolvableTime
		}
		if cause := r.forward(w.Packet, w.Src(), w.Dst(), w.path, now); cause != packet.Accepted {
			r.countDrop(w.Packet, cause)
			r.capture(w.Packet, int(w.path.from), false, cause)
		}
		return true
	})
}
