package router

import (
	"slices"
	"time"

	"qrouter/packet"
)

// receiveOwn handles a packet for one of the router's addresses. One for the public address may belong
// to a LAN host's mapping, and one for a real interface's address belongs to the kernel.
func (r *Router) receiveOwn(p *packet.Packet, from hop, now time.Duration) packet.Cause {
	src := p.Src()
	dst := p.Dst()
	cause := packet.NoService
	if from == wan && r.table.Translates(p) {
		cause = packet.Unsolicited
	}
	public := dst.Addr() == r.cfg.NAT.Address || from == wan && r.isAlias(dst.Addr())
	if r.table.Translates(p) && public && (p.IsError() || r.table.Serves(p, now)) {
		if from == wan {
			cause = r.download(p, now)
		} else {
			cause = r.hairpin(p, from, now)
		}
		// The kernel's pings and errors cannot be told from a LAN host's by a port alone.
		unmatched := cause == packet.Unsolicited || cause == packet.Unsupported
		if !unmatched || p.Src() != src || p.Proto() != packet.ICMP && !r.table.HostAwaits(p) {
			return cause
		}
	}

	owner := slices.IndexFunc(r.cfg.Sides, func(s Side) bool { return s.Kernel && s.own(p) == dst.Addr() })
	if r.cfg.Sides[wan].Kernel && r.isAlias(dst.Addr()) {
		owner = wan
	}
	switch {
	case owner >= 0:
		p.Egress = owner
		if r.cfg.Sides[from].Kernel {
			p.Egress = int(from) // a firewall may care where it came from
		}
		r.write(p, p.Egress)
		return packet.Accepted
	case p.IsEchoRequest():
		return r.answerPing(p, from, now)
	}
	return cause
}
