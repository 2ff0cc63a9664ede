package router

import (
	"net/netip"
	"slices"
	"time"

	"qrouter/packet"
)

// Splice puts the router between a host and its WAN cable. The host routes as
// ever, so the router is no hop, and a packet's device says where the host had it from:
//
//	the WAN's:   read from the cable, written to the cable
//	the host's:  read on its way out, if from no LAN; every download is written here
//	a LAN's:     read on its way out, or for a hairpin; only hairpins and errors are written
//
// The host is the last of the sides. Its packets are shaped, and not translated.
type Splice struct {
	// Local are all of the host's own addresses.
	Local []netip.Prefix
	// Forwards4 and Forwards6 let the WAN open flows to the host's networks that are no LANs.
	Forwards4, Forwards6 bool
	// Bridged carries the link's own groups too, for a host that has no way past the router.
	Bridged bool
}

func (r *Router) hostSide() hop { return hop(len(r.cfg.Sides) - 1) }

func (r *Router) acceptSpliced(p *packet.Packet, from hop, now time.Duration) packet.Cause {
	src, dst := p.Src(), p.Dst()
	home, to := r.routes.lookup(src.Addr()), r.routes.lookup(dst.Addr())
	if to == nowhere && dst.Addr().IsMulticast() {
		if cause, done := r.spliceMulticast(p, from, now); done {
			return cause
		}
		to = wan
	}
	switch {
	case from == wan && (home == self || home > wan || home == nowhere && to > wan):
		return packet.Spoofed
	case from == wan && to > wan && r.table.Translates(p):
		return packet.Unsolicited
	case from != wan && from != r.hostSide() && home != from && home != self && (home <= wan || to <= wan): // a hairpin may cross LANs
		return r.refuseSource(p, from, now)
	case p.IsFragment():
		if !r.reassemblers[from].Add(p, now) {
			return packet.Accepted
		}
		src, dst = p.Src(), p.Dst()
	}

	var cause packet.Cause
	switch {
	case from == wan:
		cause = r.downloadSpliced(p, to, now)
	case dst.Addr() == r.cfg.NAT.Address:
		cause = r.beginHairpin(p, from, now)
	case to > wan && from != r.hostSide():
		cause = r.finishHairpin(p, to)
	case home > wan && to == wan:
		cause = r.upload(p, from, now)
	case home > wan:
		cause = packet.NoRoute
	default:
		cause = r.uploadFromHost(p, now)
	}
	if cause != packet.Accepted && (from == wan || home == from || cause >= packet.NumCauses) {
		r.complain(p, cause, from, src, dst, now)
	}
	return cause
}

func (r *Router) downloadSpliced(p *packet.Packet, to hop, now time.Duration) packet.Cause {
	if to > wan {
		return r.download(p, now)
	}
	if r.table.Translates(p) {
		if cause := r.download(p, now); cause != packet.Unsolicited && cause != packet.Unsupported && cause != packet.Malformed {
			return cause
		}
	}
	forwards := r.cfg.Splice.Forwards4
	if p.IsIPv6() {
		forwards = r.cfg.Splice.Forwards6
	}
	entry, cause := r.table.ToHost(p, to != self && to != nowhere && !forwards, now)
	if cause == packet.Accepted {
		cause = r.checkHop(p, wan, r.hostSide())
	}
	if cause == packet.Accepted {
		cause = r.offer(p, entry, packet.Download, r.downloadClaim(p, entry), now)
	}
	return cause
}

func (r *Router) uploadFromHost(p *packet.Packet, now time.Duration) packet.Cause {
	if cause := r.checkHop(p, r.hostSide(), wan); cause != packet.Accepted {
		return cause
	}
	entry, cause := r.table.FromHost(p, r.table.Translates(p) && r.showsLAN(p), now)
	if cause == packet.Accepted {
		cause = r.offer(p, entry, packet.Upload, p.DSCP(), now)
	}
	return cause
}

// showsLAN reports whether the host's packet is from its address on a LAN, or is an error about a packet to a LAN.
func (r *Router) showsLAN(p *packet.Packet) bool {
	if p.IsError() && p.Quote(&r.quote) == packet.Accepted && r.routes.lookup(r.quote.Dst().Addr()) > wan {
		return true
	}
	src := p.Src().Addr()
	return src != r.cfg.NAT.Address && slices.ContainsFunc(r.cfg.Sides[1:], func(lan Side) bool {
		return slices.ContainsFunc(lan.Routes, func(network netip.Prefix) bool { return network.Contains(src) })
	})
}

// behindWAN returns the side of a download's destination.
func (r *Router) behindWAN(addr netip.Addr) hop {
	to := r.routes.lookup(addr)
	if to == self && r.cfg.Splice != nil {
		return r.hostSide()
	}
	return to
}
