package router

import (
	"net/netip"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

// receive handles the n bytes that a device has read into p, which has room for any packet. It keeps
// no reference to p: a packet that has to wait is copied.
func (r *Router) receive(p *packet.Packet, n int, offload packet.Offload, from hop, now time.Duration) {
	cause := p.Parse(n, offload)
	if cause == packet.Accepted {
		r.undoLRO(p, from)
	}
	r.stats.Sides[from].Received.Add(p)
	r.capture(p, int(from), false, packet.Accepted)
	if cause == packet.Accepted {
		if len(r.probers) > 0 && from == wan && r.takeEcho(p, now) {
			return
		}
		cause = r.accept(p, from, now)
	}
	if cause != packet.Accepted {
		r.countDrop(p, cause)
		r.capture(p, int(from), false, cause)
	}
}

func (r *Router) countDrop(p *packet.Packet, cause packet.Cause) {
	if cause < packet.NumCauses {
		r.stats.Drops[cause] += uint64(p.Segments())
	} else {
		r.stats.Blocks[cause-packet.NumCauses] += uint64(p.Segments())
		direction := packet.Download
		if p.Egress == wan {
			direction = packet.Upload
		}
		r.blocks[direction][cause-packet.NumCauses] += uint64(p.Segments())
		r.flowDrops.add(p, direction)
	}
}

// accept filters, reassembles and forwards a packet. What the filter drops gets no ICMP error from here.
func (r *Router) accept(p *packet.Packet, from hop, now time.Duration) packet.Cause {
	src := p.Src()
	dst := p.Dst()
	path := path{from: from, home: r.routes.lookup(src.Addr()), to: r.routes.lookup(dst.Addr())}
	cause, done := r.attachment.filter(p, dst.Addr(), path, now)
	if done {
		return cause
	}
	if p.IsFragment() {
		if !r.reassemblerFor(path).Add(p, now) {
			return packet.Accepted
		}
		// Only the whole datagram has ports.
		src = p.Src()
		dst = p.Dst()
	}
	if (r.unresolved.forRules || r.unresolved.forPinholes) && r.holdUnresolved(p, path, now) {
		return packet.Accepted
	}
	return r.forward(p, src, dst, path, now)
}

// forward takes a whole datagram, with its source and destination before any translation.
func (r *Router) forward(p *packet.Packet, src, dst netip.AddrPort, path path, now time.Duration) packet.Cause {
	cause := r.attachment.forward(p, path, now)
	if cause != packet.Accepted && r.attachment.reportsDrop(path, cause) {
		r.sendICMPError(p, cause, path.from, src, dst, now)
	}
	return cause
}

func (r *Router) upload(p *packet.Packet, from hop, now time.Duration) packet.Cause {
	if cause := r.checkHop(p, from, wan); cause != packet.Accepted {
		return cause
	}
	if cause := r.blocked(p); cause != packet.Accepted {
		return cause
	}
	entry, cause := r.outbound(p, now)
	if cause != packet.Accepted {
		return cause
	}
	r.rewriteForHop(p, from, now)
	if r.table.Translates(p) && p.LeavesInFragments(r.cfg.Sides[wan].MTU) {
		p.SetID(r.fragmentIDs.take(p))
	}
	return r.sendOverLink(p, entry, packet.Upload, p.DSCP(), now)
}

func (r *Router) download(p *packet.Packet, now time.Duration) packet.Cause {
	entry, cause := r.inbound(p, now)
	if cause != packet.Accepted {
		return cause
	}
	to := r.routes.lookup(p.Flow.LAN.Addr())
	if !to.isLAN() {
		to = r.attachment.hostSide()
	}
	if cause := r.checkHop(p, wan, to); cause != packet.Accepted {
		return cause
	}
	r.rewriteForHop(p, wan, now)
	return r.sendOverLink(p, entry, packet.Download, r.downloadDSCP(p, entry), now)
}

// downloadDSCP returns the DSCP that the rules see for a download. It is the one that the LAN host
// sends with, so that a reply gets the class of its flow.
func (r *Router) downloadDSCP(p *packet.Packet, entry *nat.Entry) packet.DSCP {
	if r.cfg.TrustDownloadDSCP && entry.DSCP() == 0 {
		return p.DSCP()
	}
	return entry.DSCP()
}

// relay forwards between LANs.
func (r *Router) relay(p *packet.Packet, from, to hop, now time.Duration) packet.Cause {
	if cause := r.checkHop(p, from, to); cause != packet.Accepted {
		return cause
	}
	r.rewriteForHop(p, from, now)
	if r.hasEffects {
		if cause, taken := r.relayByRules(p, now); taken {
			return cause
		}
	}
	r.writeUnshaped(p)
	return packet.Accepted
}

// checkHop sets p's egress side, and checks its TTL, and its size against that side's MTU and the other's MRU.
func (r *Router) checkHop(p *packet.Packet, from, to hop) packet.Cause {
	p.Egress = int(to)
	switch {
	case to < 0:
		return packet.NoRoute
	case p.TTL() <= 1 && !r.cfg.Sides[from].Kernel:
		return packet.TTLExpired
	case !p.Fits(r.cfg.Sides[to].MTU), p.Segments() > 1 && !r.splitter.Pool.Holds(p):
		return packet.TooBig
	}
	mru := r.cfg.Sides[from].MRU
	if mru != 0 && p.SegmentLen() > mru && !p.FragmentFor(mru) {
		p.Egress = int(from) // so that the ICMP error has that side's limit
		return packet.TooBig
	}
	return packet.Accepted
}

// rewriteForHop updates the TTL, the IP options and the TCP MSS.
func (r *Router) rewriteForHop(p *packet.Packet, from hop, now time.Duration) {
	in := &r.cfg.Sides[from]
	out := &r.cfg.Sides[p.Egress]
	r.attachment.adjustTTL(p, in, out)
	if p.HasOptions() && !out.Kernel {
		p.RecordHop(out.Address.Addr(), r.start.Add(now))
	}
	if r.cfg.ClampMSS {
		p.ClampMSS(min(in.MTU, out.MTU))
	}
}

// sendOverLink takes every packet that crosses the WAN link, after translation. It stamps the host,
// and applies what is configured before the pipeline: a link that is down, a rule's effects and a host
// limit.
func (r *Router) sendOverLink(p *packet.Packet, entry *nat.Entry, d packet.Direction, claimed packet.DSCP, now time.Duration) packet.Cause {
	if entry.Aborted() && p.Proto() == packet.TCP && !p.IsReset() {
		return packet.FlowReset
	}
	p.SetHost(r.table.HostOf(entry, &p.Flow, d))
	p.RTT = entry.RTT()
	r.classifier.Evaluate(&r.verdict, &p.Flow, d, claimed, p.SegmentLen())
	if !r.classifier.UniformIn(d, p, claimed) {
		treatment, _ := r.verdict.Rule.Apply(claimed)
		r.table.MarkActive(entry, d, treatment.Class, now)
		r.sendSegments(p, d, claimed, now)
		return packet.Accepted
	}
	r.countHits(p)
	if r.links[d].down && !r.verdict.Rule.Treatment.Bypass {
		return packet.LinkDown
	}
	r.classify(p, d, claimed)
	r.table.MarkActive(entry, d, p.Class, now)
	r.links[d.Reverse()].pipeline.Overhear(p, now)
	if r.hasEffects && (r.verdict.HasEffect || r.limiterOfHost(p, d) != nil) {
		return r.applyEffects(p, d, false, now)
	}
	r.enqueueCopy(p, d, now)
	return packet.Accepted
}

// enqueueCopy hands a classified packet to a pipeline. It avoids the copy, and splitting a GSO packet, wherever
// the result is the same.
func (r *Router) enqueueCopy(p *packet.Packet, d packet.Direction, now time.Duration) {
	link := &r.links[d]
	mtu := r.cfg.Sides[p.Egress].MTU
	switch {
	case link.pipeline.Transparent(p, now) && !p.LeavesInFragments(mtu):
		link.pipeline.Enqueue(p, now)
		link.nextBatch = 0 // p is in the read buffer, so it has to leave now
		r.drain(link, now)
	case p.Segments() > 1 && link.pipeline.MaxGSOSegments(p) > 1 && !p.LeavesInFragments(mtu):
		r.splitter.SplitGSO(p, link.pipeline.MaxGSOSegments(p), func(part *packet.Packet) {
			link.pipeline.Enqueue(part, now)
			r.drain(link, now)
		})
	default:
		if p.Size() < smallPacket {
			link.nextBatch = min(link.nextBatch, link.earlyBatch)
		}
		r.split(p, func(segment *packet.Packet) {
			link.pipeline.Enqueue(segment, now)
			r.drain(link, now)
		})
	}
	if !r.batching || !link.merges(p) || !r.gro.Keep() {
		r.flush()
	}
}

func (r *Router) writeUnshaped(p *packet.Packet) {
	if !p.LeavesInFragments(r.cfg.Sides[p.Egress].MTU) {
		r.write(p, p.Egress)
		return
	}
	r.split(p, func(fragment *packet.Packet) {
		r.write(fragment, fragment.Egress)
		fragment.Release()
	})
}

// split segments and fragments p for its egress side, and counts the packets that fragmentation adds.
func (r *Router) split(p *packet.Packet, each func(*packet.Packet)) {
	segments := 0
	r.splitter.Split(p, r.cfg.Sides[p.Egress].MTU, func(segment *packet.Packet) {
		segments++
		each(segment)
	})
	r.stats.Created += uint64(segments - p.Segments())
}
