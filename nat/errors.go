package nat

import "qrouter/packet"

// passError translates an ICMP error by the flow that it quotes (RFC 5508, REQ-4 and REQ-5). It
// neither refreshes nor ends that flow.
func (t *Table) passError(p *packet.Packet, d packet.Direction) (*Entry, packet.Cause) {
	p.SetFlow(d)
	quote := &t.quote
	if cause := p.Quote(quote); cause != packet.Accepted {
		return nil, t.dropIfFiltered(p, cause)
	}
	quote.SetFlow(d.Reverse())
	flow := quote.Flow
	translated := t.Translates(p)
	if translated && d == packet.Download && !t.untranslate(&flow) {
		return nil, packet.Unsolicited
	}
	e := t.findForLAN(&flow)
	if e == nil || translated && (e.wanPort == 0 || d == packet.Download && e.wanPort != wanPortOf(&quote.Flow)) {
		return nil, t.dropIfFiltered(p, packet.Unsolicited)
	}
	p.Flow = flow
	if !translated {
		return e, packet.Accepted
	}
	if d == packet.Download {
		quote.SetSrc(flow.LAN)
		p.SetDst(flow.LAN)
	} else {
		public := t.public(flow.Remote.Addr(), e.wanPort)
		quote.SetDst(public)
		p.SetSrc(public)
	}
	p.RecomputeICMPChecksum()
	return e, packet.Accepted
}
