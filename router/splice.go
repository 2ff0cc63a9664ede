package router

import (
	"net/netip"
	"slices"
	"time"

	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router/internal/membership"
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
	// Forwards4 and Forwards6 let the WAN open flows to those of the host's networks that are not LANs.
	Forwards4, Forwards6 bool
	// TranslatesOthers also translates the flows that those networks open from a private IPv4 address.
	TranslatesOthers bool
	// Bridged also carries link-local multicast, for a host that has no way past the router.
	Bridged bool
	// MergesUDP lets a flow's UDP uploads be written as one GSO packet. A firewall would take that for one long
	// datagram, so none may come after the WAN's device.
	MergesUDP bool
}

// spliceAttachment is the attachment of a router with a Splice.
type spliceAttachment struct{ r *Router }

func (a spliceAttachment) filter(p *packet.Packet, dst netip.Addr, path path, now time.Duration) (cause packet.Cause, done bool) {
	r := a.r
	if path.to == nowhere && dst.IsMulticast() {
		cause, done = a.filterMulticast(p, path.from, now)
		if done {
			return cause, true
		}
	}
	if path.from == wan {
		switch {
		case path.home == self, path.home.isLAN(), path.home == nowhere && path.to.isLAN():
			return packet.Spoofed, true
		case path.to.isLAN() && r.hides(p, dst):
			return packet.Unsolicited, true
		}
		return packet.Accepted, false
	}
	ownSource := path.from == a.hostSide() || path.home == path.from || path.home == self
	hairpinAcrossLANs := path.home.isLAN() && path.to.isLAN()
	// The routing table has one side for an address, but the host may have routes to it by several LANs.
	if !ownSource && !hairpinAcrossLANs && (!path.home.isLAN() || !r.cfg.Sides[path.from].leadsTo(p.Src().Addr())) {
		r.reportForeignSource(p, path, now)
		return packet.Spoofed, true
	}
	return packet.Accepted, false
}

// filterMulticast is not done with a packet from inside, which goes on as any upload does.
func (a spliceAttachment) filterMulticast(p *packet.Packet, from hop, now time.Duration) (cause packet.Cause, done bool) {
	r := a.r
	linkLocal := !membership.Routable(p.Dst().Addr()) || membership.IsMessage(p)
	switch {
	case linkLocal && !r.cfg.Splice.Bridged: // the kernel sends these on each new device
		return packet.NoRoute, true
	case from != wan:
		return packet.Accepted, false
	case p.IsFragment() && !r.reassemblers[from].Add(p, now):
		return packet.Accepted, true
	}
	return r.downloadGroup(p, a.hostSide(), now), true
}

func (a spliceAttachment) forward(p *packet.Packet, path path, now time.Duration) packet.Cause {
	if path.from == wan {
		return a.download(p, path.to, now)
	}
	dst := p.Dst().Addr()
	switch {
	case dst == a.r.cfg.NAT.Address:
		return a.beginHairpin(p, path.from, now)
	case path.to.isLAN() && path.from != a.hostSide():
		return a.finishHairpin(p, path.to)
	case !path.home.isLAN():
		return a.uploadFromHost(p, path, now)
	case path.to == wan, path.to == nowhere && dst.IsMulticast():
		return a.r.upload(p, path.from, now)
	}
	return packet.NoRoute
}

// A packet from the host's own stack, or on a hairpin's second pass, is answered only if it is too
// big, or if a rule or the operator refused it.
func (spliceAttachment) reportsDrop(path path, cause packet.Cause) bool {
	return path.from == wan || path.home == path.from || cause == packet.TooBig || cause >= packet.NumCauses
}

// The host is the hop, and decrements the TTL itself.
func (spliceAttachment) adjustTTL(*packet.Packet, *Side, *Side) {}

func (a spliceAttachment) hostSide() hop { return hop(len(a.r.cfg.Sides) - 1) }

// Every download goes to the host, which routes it.
func (a spliceAttachment) deviceFor(side int) int {
	if side == wan {
		return wan
	}
	return int(a.hostSide())
}

// A packet with the public source belongs to a hairpin. A LAN's device delivers those, to the host too.
func (a spliceAttachment) deviceForGenerated(p *packet.Packet) int {
	if p.Egress != wan && p.Src().Addr() == a.r.cfg.NAT.Address {
		return min(p.Egress, int(a.hostSide())-1)
	}
	return a.deviceFor(p.Egress)
}

// download gives a packet to a LAN host's flow if it matches one, and else to the host.
func (a spliceAttachment) download(p *packet.Packet, to hop, now time.Duration) packet.Cause {
	r := a.r
	if to.isLAN() {
		return r.download(p, now)
	}
	isExempt := r.isToExempt(p)
	if r.table.Translates(p) && !isExempt {
		cause := r.download(p, now)
		if cause != packet.Unsolicited && cause != packet.Unsupported && cause != packet.Malformed {
			return cause
		}
	}
	forwards := r.cfg.Splice.Forwards4
	if p.IsIPv6() {
		forwards = r.cfg.Splice.Forwards6
	}
	repliesOnly := to != self && to != nowhere && !forwards && !isExempt
	entry, cause := r.table.ToHost(p, repliesOnly, now)
	if cause != packet.Accepted {
		return cause
	}
	if cause := r.checkHop(p, wan, a.hostSide()); cause != packet.Accepted {
		return cause
	}
	r.requestLookup(p, entry)
	return r.sendForHost(p, entry, packet.Download, r.downloadDSCP(p, entry), now)
}

func (a spliceAttachment) uploadFromHost(p *packet.Packet, path path, now time.Duration) packet.Cause {
	r := a.r
	if cause := r.checkHop(p, a.hostSide(), wan); cause != packet.Accepted {
		return cause
	}
	private := r.table.Translates(p) && (a.revealsLAN(p) || a.isOthersPrivate(p.Src().Addr(), path.home))
	entry, cause := r.table.FromHost(p, private, now)
	if cause != packet.Accepted {
		return cause
	}
	r.requestLookup(p, entry)
	if r.holdUpload(p, entry, path, now) {
		return packet.Accepted
	}
	return r.sendForHost(p, entry, packet.Upload, p.DSCP(), now)
}

// revealsLAN reports whether the host's packet is from its address on a LAN, or is an error about a packet to a LAN.
func (a spliceAttachment) revealsLAN(p *packet.Packet) bool {
	r := a.r
	if p.IsError() && p.Quote(&r.quote) == packet.Accepted && r.routes.lookup(r.quote.Dst().Addr()).isLAN() {
		return r.hides(p, r.quote.Dst().Addr())
	}
	src := p.Src().Addr()
	return src != r.cfg.NAT.Address && r.hides(p, src) && !r.cfg.Sides[wan].leadsTo(src) &&
		slices.ContainsFunc(r.cfg.Sides[1:], func(lan Side) bool { return lan.leadsTo(src) })
}

// isOthersPrivate reports whether a source on one of the host's other networks has to be translated.
func (a spliceAttachment) isOthersPrivate(src netip.Addr, home hop) bool {
	return a.r.cfg.Splice.TranslatesOthers && home == wan && nat.IsPrivate(src) && !a.r.exempt.Contains(src)
}

// reassemblerFor keeps a LAN's fragments together. Where the kernel fragments a datagram anew, as
// br_netfilter does, some of the fragments lose their input interface, and come by the host's device.
func (r *Router) reassemblerFor(path path) *packet.Reassembler {
	if r.cfg.Splice != nil && path.from == r.attachment.hostSide() && path.home.isLAN() {
		return r.reassemblers[path.home]
	}
	return r.reassemblers[path.from]
}
