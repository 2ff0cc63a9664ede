package router

import (
	"cmp"
	"net/netip"
	"time"

	"qrouter/packet"
	"qrouter/router/internal/membership"
)

// Multicast makes a router that is a hop of its own an IGMP and MLD proxy.
// In a splice, the host's routes say where a group goes, and the router only shapes.
type Multicast struct {
	Enabled bool
	// MaxMemberships bounds the pairs of a host and a group, and MaxHostGroups one host's. They are 1024 and 128 unless given.
	MaxMemberships, MaxHostGroups int
}

// Group is one LAN's membership of a multicast group.
type Group struct {
	Address       netip.Addr
	Side, Members int
	// Exclude says that all sources but these are wanted, and else only these are.
	Exclude bool
	Sources []netip.Addr
}

// Groups returns those that have members.
func (r *Router) Groups() (groups []Group) {
	r.do(func(time.Duration) {
		if r.groups != nil {
			r.groups.Each(func(group netip.Addr, side, members int, wanted membership.Filter) {
				groups = append(groups, Group{group, side, members, wanted.Exclude, wanted.Sources})
			})
		}
	})
	return groups
}

func (r *Router) configureMulticast() {
	m := r.cfg.Multicast
	if !m.Enabled {
		r.groups = nil
		return
	}
	cfg := membership.Config{
		MaxMemberships: cmp.Or(m.MaxMemberships, 1024),
		MaxHostGroups:  cmp.Or(m.MaxHostGroups, 128),
		Send:           r.sendMembership,
	}
	for _, side := range r.cfg.Sides {
		cfg.Own = append(cfg.Own, [...]netip.Addr{side.Address.Addr(), side.Address6.Addr()})
	}
	if r.groups == nil {
		r.groups = membership.New(cfg)
	}
	r.groups.Config = cfg
}

// sendMembership bypasses the queues, so that a leave gets through even while the group fills the
// link.
func (r *Router) sendMembership(side int, p *packet.Packet) {
	r.stats.Created++
	p.Egress = side
	if side == wan && r.links[packet.Upload].down {
		r.countDrop(p, packet.LinkDown)
	} else {
		r.write(p, side)
	}
}

// acceptMulticast takes all that is sent to a group. No error is ever sent about it.
func (r *Router) acceptMulticast(p *packet.Packet, path path, now time.Duration) packet.Cause {
	src := p.Src().Addr()
	group := p.Dst().Addr()
	from := path.from
	home := path.home
	isMessage := membership.IsMessage(p)
	switch {
	case isMessage && from != wan && home != from && !src.IsUnspecified() && !src.IsLinkLocalUnicast():
		return packet.Spoofed
	case isMessage:
		cause := r.groups.Receive(int(from), p, now)
		if cause == packet.Accepted {
			r.stats.Absorbed++
		}
		return cause
	case !membership.Routable(group), from == wan && r.smallestMemberLAN(p, wan) == wan:
		return packet.NoRoute
	case home != from:
		return packet.Spoofed
	case p.TTL() <= 1:
		return packet.TTLExpired
	case p.IsFragment() && !r.reassemblers[from].Add(p, now):
		return packet.Accepted
	case from == wan:
		return r.downloadGroup(p, r.smallestMemberLAN(p, wan), now)
	}
	for side := range hop(len(r.cfg.Sides)) {
		if side != wan && side != from && r.groups.Wants(int(side), group, src) && r.checkHop(p, from, side) == packet.Accepted {
			r.stats.Created += uint64(p.Segments())
			r.split(p, func(segment *packet.Packet) {
				segment.SetTTL(p.TTL() - 1)
				r.afterEffects(segment, packet.Upload, true, now)
			})
		}
	}
	if !r.cfg.Sides[wan].own(p).IsValid() {
		return packet.NoRoute
	}
	return r.upload(p, from, now)
}

// smallestMemberLAN returns the LAN with the smallest MTU among those that have joined p's group, or
// none if there is no such LAN.
func (r *Router) smallestMemberLAN(p *packet.Packet, none hop) hop {
	found := none
	for side := 1; side < len(r.cfg.Sides); side++ {
		if r.groups.Wants(side, p.Dst().Addr(), p.Src().Addr()) && (found == none || r.cfg.Sides[side].MTU < r.cfg.Sides[found].MTU) {
			found = hop(side)
		}
	}
	return found
}

// downloadGroup sends a multicast packet over the link. It has no flow in the table, and the group
// takes the place of the LAN host.
func (r *Router) downloadGroup(p *packet.Packet, to hop, now time.Duration) packet.Cause {
	if cause := r.checkHop(p, wan, to); cause != packet.Accepted {
		return cause
	}
	p.SetFlow(packet.Download)
	r.rewriteForHop(p, wan, now)
	return r.sendOverLink(p, nil, packet.Download, r.downloadDSCP(p, nil), now)
}

// fanOut copies a packet that has crossed the link to the LANs that are members by now.
func (r *Router) fanOut(p *packet.Packet) {
	copies := 0
	for p.Egress = 1; p.Egress < len(r.cfg.Sides); p.Egress++ {
		if r.groups.Wants(p.Egress, p.Flow.LAN.Addr(), p.Flow.Remote.Addr()) {
			r.write(p, p.Egress)
			copies++
		}
	}
	if copies == 0 {
		r.countDrop(p, packet.NoRoute)
	} else {
		r.stats.Created += uint64((copies - 1) * p.Segments())
	}
}
