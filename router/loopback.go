package router

import (
	"net/netip"
	"slices"
	"time"

	"qrouter/packet"
)

// loopbackLAN is the side whose host sends its traffic with itself across the link.
const loopbackLAN hop = 1

// loopbackAttachment is the attachment of a router with Config.Loopback. Such a packet crosses the link once, and
// returns to where it came from. The end that has opened a flow is its LAN end, so it sends the uploads.
type loopbackAttachment struct{ hopAttachment }

func (r *Router) isLoopback(addr netip.Addr) bool {
	return slices.ContainsFunc(r.cfg.Loopback, func(network netip.Prefix) bool { return network.Contains(addr) })
}

func (a loopbackAttachment) loops(p *packet.Packet, from hop) bool {
	return from == loopbackLAN && a.r.isLoopback(p.Dst().Addr()) && a.r.isLoopback(p.Src().Addr())
}

func (a loopbackAttachment) filter(p *packet.Packet, dst netip.Addr, path path, now time.Duration) (cause packet.Cause, done bool) {
	if a.loops(p, path.from) {
		return packet.Accepted, false
	}
	return a.hopAttachment.filter(p, dst, path, now)
}

func (a loopbackAttachment) forward(p *packet.Packet, path path, now time.Duration) packet.Cause {
	r := a.r
	if !a.loops(p, path.from) {
		return a.hopAttachment.forward(p, path, now)
	}
	if cause := r.checkHop(p, wan, loopbackLAN); cause != packet.Accepted {
		return cause
	}
	if r.cfg.ClampMSS {
		p.ClampMSS(r.cfg.Sides[wan].MTU)
	}
	if entry, cause := r.table.ToHost(p, true, now); cause == packet.Accepted {
		return r.sendOverLink(p, entry, packet.Download, r.downloadDSCP(p, entry), now)
	}
	entry, cause := r.table.FromHost(p, false, now)
	if cause != packet.Accepted {
		return cause
	}
	return r.sendOverLink(p, entry, packet.Upload, p.DSCP(), now)
}
