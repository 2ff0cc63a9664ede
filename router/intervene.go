package router

import (
	"net/netip"
	"slices"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/newpacket"
	"qrouter/nat"
	"qrouter/packet"
)

// Forget ends flows without telling their ends, as their timeouts would. It returns how many there
// were.
func (r *Router) Forget(flows []packet.Flow) int { return r.eachFlow(flows, r.table.Forget) }

// Rebind moves flows to new WAN ports, and returns how many it moved. Untranslated flows and those
// through a port forward cannot be moved.
func (r *Router) Rebind(flows []packet.Flow) int { return r.eachFlow(flows, r.table.Rebind) }

// Reset aborts TCP flows, and sends a reset to both ends at once, past the link's queues. It returns
// how many were open.
func (r *Router) Reset(flows []packet.Flow) int { return r.eachFlow(flows, r.reset) }

// eachFlow changes the flows in small batches, so that forwarding never pauses for long.
func (r *Router) eachFlow(flows []packet.Flow, change func(packet.Flow, time.Duration) bool) (changed int) {
	for some := range slices.Chunk(flows, 32) {
		r.do(func(now time.Duration) {
			for _, f := range some {
				if change(f, now) {
					changed++
				}
			}
		})
	}
	return changed
}

// reset sends resets for each sequence number that an end may expect. An end accepts a reset only at
// exactly that number, and answers any other segment with a challenge ACK (RFC 5961). The aborted flow
// answers that ACK with the right reset.
func (r *Router) reset(f packet.Flow, now time.Duration) bool {
	ends, ok := r.table.Abort(f, now)
	if !ok {
		return false
	}
	r.sendResets(packet.Upload, ends.Public, f.Remote, &ends, now)
	r.sendResets(packet.Download, f.Remote, f.LAN, &ends, now)
	return true
}

func (r *Router) sendResets(d packet.Direction, src, dst netip.AddrPort, ends *nat.ResetInfo, now time.Duration) {
	reverse := ends.Expected[d.Reverse()]
	// A LAN host whose SYN is unanswered accepts a reset that acknowledges it, whatever its sequence number.
	synUnanswered := d == packet.Download && ends.Known[d.Reverse()] && reverse[1]-reverse[0] == 1
	// Without a known number, a bare ACK draws the challenge ACK.
	flags := header.TCPFlagAck
	if ends.Known[d] || synUnanswered {
		flags |= header.TCPFlagRst
	}
	expected := ends.Expected[d]
	for _, seq := range slices.Compact(expected[:]) {
		newpacket.Segment(r.generated, src, dst, flags, seq, reverse[1])
		if d == packet.Upload && dst.Addr() == r.cfg.NAT.Address { // a hairpin
			r.table.Inbound(r.generated, now)
		}
		r.writeGenerated(r.generated, r.sideForReset(d, r.generated.Dst().Addr()))
	}
}

func (r *Router) sideForReset(d packet.Direction, dst netip.Addr) hop {
	side := r.routes.lookup(dst)
	host := r.attachment.hostSide()
	switch {
	case r.isLoopback(dst):
		return loopbackLAN
	case side.isLAN():
		return side
	case d == packet.Download && host != self:
		return host
	}
	return wan
}

// reject answers a packet with a TCP reset or an ICMP error, as if from its destination. src and dst
// are its addresses before translation.
func (r *Router) reject(p *packet.Packet, from hop, src, dst netip.AddrPort, now time.Duration) {
	switch {
	case p.IsError(), p.IsReset():
		return
	case p.Proto() != packet.TCP:
		if !r.errorLimits[from].others.allow(src.Addr(), r.cfg.ErrorRate, now) {
			return
		}
		undoTranslation(p, src, dst)
		icmpError := packet.Prohibited
		if p.Proto() == packet.UDP {
			icmpError = packet.PortUnreachable
		}
		r.generated.MakeICMPError(icmpError, p, dst.Addr(), 0, r.cfg.Sides[from].MTU)
	case p.TCP().Flags().Contains(header.TCPFlagAck): // RFC 9293, section 3.10.7.1
		newpacket.Segment(r.generated, dst, src, header.TCPFlagRst, p.TCP().AckNumber(), 0)
	default:
		next := p.TCP().SequenceNumber() + uint32(len(p.Payload()))
		if p.TCP().Flags().Intersects(header.TCPFlagSyn | header.TCPFlagFin) {
			next++
		}
		newpacket.Segment(r.generated, dst, src, header.TCPFlagRst|header.TCPFlagAck, 0, next)
	}
	r.writeGenerated(r.generated, from)
}

// writeGenerated writes a packet of the router's own as if it had just crossed the link.
func (r *Router) writeGenerated(p *packet.Packet, to hop) {
	r.stats.Created++
	p.Egress = int(to)
	r.write(p, r.attachment.deviceForGenerated(p))
}
