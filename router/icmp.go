package router

import (
	"net/netip"
	"time"

	"qrouter/packet"
)

func (r *Router) answerPing(p *packet.Packet, from hop, now time.Duration) packet.Cause {
	if !p.Fits(r.cfg.Sides[from].MTU) {
		p.Egress = int(from)
		return packet.TooBig
	}
	if !p.AnswerEcho() {
		return packet.Malformed
	}
	r.sendOwn(p, from, now)
	return packet.Accepted
}

// sendOwn sends a packet from the router itself. On the WAN link it is queued like any other.
func (r *Router) sendOwn(p *packet.Packet, to hop, now time.Duration) {
	p.Egress = int(to)
	if to != wan {
		r.writeUnshaped(p)
		return
	}
	p.SetFlow(packet.Upload)
	claimed := p.DSCP() // copied from the remote host's packet
	if !r.cfg.TrustDownloadDSCP {
		claimed = 0
	}
	if cause := r.sendOverLink(p, nil, packet.Upload, claimed, now); cause != packet.Accepted {
		r.countDrop(p, cause)
	}
}

// icmpErrorFor picks the error for a drop. The WAN side gets errors only for packets that the filter
// had let in, so an unsolicited SYN gets no answer (RFC 5382, REQ-4).
func icmpErrorFor(p *packet.Packet, cause packet.Cause, from hop) (icmpError packet.ICMPError, ok bool) {
	hasPorts := p.Proto() == packet.TCP || p.Proto() == packet.UDP
	switch {
	case p.IsError(): // RFC 1812, section 4.3.2.7
	case cause == packet.TTLExpired:
		return packet.TimeExceeded, true
	case cause == packet.TooBig:
		return packet.FragmentationNeeded, true
	case from == wan:
	case cause == packet.Spoofed:
		return packet.SourceRefused, true
	case cause == packet.NoRoute:
		return packet.NetworkUnreachable, true
	case cause == packet.TableFull, cause == packet.HostLimit, cause == packet.NoPort: // RFC 5508, REQ-8
		return packet.Prohibited, true
	case cause == packet.NoService && hasPorts:
		return packet.PortUnreachable, true
	case cause == packet.NoService, cause == packet.Unsupported:
		return packet.ProtocolUnreachable, p.Proto() != packet.ICMP
	}
	return 0, false
}

// sendICMPError answers a dropped packet, if its cause calls for that and the rate limit allows it.
// src and dst are its addresses before translation.
func (r *Router) sendICMPError(p *packet.Packet, cause packet.Cause, from hop, src, dst netip.AddrPort, now time.Duration) {
	if dst.Addr().IsMulticast() { // RFC 1812, section 4.3.2.7
		return
	}
	if cause == packet.RuleReject || cause == packet.FlowReset {
		r.reject(p, from, src, dst, now)
		return
	}
	side := &r.cfg.Sides[from]
	sender := side.own(p)
	// The host's side has no address, and the host would drop a packet from one of its own.
	if cause == packet.TooBig && from == r.attachment.hostSide() {
		sender = dst.Addr()
	}
	icmpError, ok := icmpErrorFor(p, cause, from)
	if !ok || !sender.IsValid() || !r.errorLimits[from].of(icmpError).allow(src.Addr(), r.cfg.ErrorRate, now) {
		return
	}
	undoTranslation(p, src, dst)
	mtu := 0
	switch cause {
	case packet.TooBig:
		mtu = r.cfg.Sides[p.Egress].MTU
		if mru := r.cfg.Sides[p.Egress].MRU; mru != 0 && mru < mtu {
			mtu = mru
		}
	case packet.NoService:
		sender = dst.Addr()
	}
	r.generated.MakeICMPError(icmpError, p, sender, mtu, side.MTU)
	r.stats.Created++
	r.sendOwn(r.generated, from, now)
}

// reportForeignSource tells an IPv6 sender on a LAN that its prefix is none of ours, as after that was withdrawn (RFC 7084, L-14).
func (r *Router) reportForeignSource(p *packet.Packet, path path, now time.Duration) {
	if path.from != wan && path.home == wan && p.IsIPv6() && !p.IsFragment() {
		r.sendICMPError(p, packet.Spoofed, path.from, p.Src(), p.Dst(), now)
	}
}

// undoTranslation restores the addresses of a packet that was dropped after translation, so that its
// sender recognises the quote.
func undoTranslation(p *packet.Packet, src, dst netip.AddrPort) {
	if p.Src() != src || p.Dst() != dst {
		p.SetSrc(src)
		p.SetDst(dst)
	}
}
