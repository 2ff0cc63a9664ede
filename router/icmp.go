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
	r.originate(p, from, now)
	return packet.Accepted
}

// originate sends a packet of the router's own. On the WAN link it takes its turn like any other.
func (r *Router) originate(p *packet.Packet, to hop, now time.Duration) {
	if p.Egress = int(to); to != wan {
		r.writeUnshaped(p)
		return
	}
	p.Orient(packet.Upload)
	claimed := p.DSCP() // which the stranger chose
	if !r.cfg.TrustDownloadDSCP {
		claimed = 0
	}
	if cause := r.offer(p, nil, packet.Upload, claimed, now); cause != packet.Accepted {
		r.countDrop(p, cause)
	}
}

// complaintFor picks the error for a drop. The WAN side hears only of packets
// that the filter had let in, so an unsolicited SYN gets no answer (RFC 5382, REQ-4).
func complaintFor(p *packet.Packet, cause packet.Cause, from hop) (complaint packet.Complaint, ok bool) {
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

// complain tells the sender of a dropped packet, which came with src and dst, where that is due.
func (r *Router) complain(p *packet.Packet, cause packet.Cause, from hop, src, dst netip.AddrPort, now time.Duration) {
	if dst.Addr().IsMulticast() { // RFC 1812, section 4.3.2.7
		return
	}
	if cause == packet.RuleReject || cause == packet.FlowReset {
		r.refuse(p, from, src, dst, now)
		return
	}
	complaint, ok := complaintFor(p, cause, from)
	if !ok || !r.cfg.Sides[from].own(p).IsValid() || !r.errorBudgets[from].of(complaint).spend(src.Addr(), r.cfg.ErrorRate, now) {
		return
	}
	restore(p, src, dst)
	side, mtu := &r.cfg.Sides[from], 0
	sender := side.own(p)
	switch cause {
	case packet.TooBig:
		mtu = r.cfg.Sides[p.Egress].MTU
	case packet.NoService:
		sender = dst.Addr()
	}
	r.complaint.Complain(complaint, p, sender, mtu, side.MTU)
	r.stats.Created++
	r.originate(r.complaint, from, now)
}

// reportForeignSource tells an IPv6 sender on a LAN that its prefix is none of ours, as after that was withdrawn (RFC 7084, L-14).
func (r *Router) reportForeignSource(p *packet.Packet, path path, now time.Duration) {
	if path.from != wan && path.home == wan && p.IsIPv6() && !p.IsFragment() {
		r.complain(p, packet.Spoofed, path.from, p.Src(), p.Dst(), now)
	}
}

// restore undoes the translation of a packet that was dropped after it.
func restore(p *packet.Packet, src, dst netip.AddrPort) {
	if p.Src() != src || p.Dst() != dst {
		p.SetSrc(src)
		p.SetDst(dst)
	}
}
