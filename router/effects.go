package router

import (
	"time"

	"qrouter/classify"
	"qrouter/packet"
)

// A rule's effects are all that it does beyond classifying. Most configs have none, and then pay nothing for them.
// A packet meets them in this order:
//
//	the rule's action → its delay line → its rate limit → a host limit → the link, unless the rule bypasses that
//
// Between LANs there is neither a host limit nor a link.

var actionCauses = [...]packet.Cause{
	classify.Pass:   packet.Accepted,
	classify.Drop:   packet.RuleDrop,
	classify.Reject: packet.RuleReject,
}

// blocked applies a rule's action to an upload before it is translated, so that a blocked packet opens
// no flow.
func (r *Router) blocked(p *packet.Packet) packet.Cause {
	if !r.hasEffects || p.IsError() {
		return packet.Accepted
	}
	p.SetFlow(packet.Upload)
	r.classifier.Evaluate(&r.verdict, &p.Flow, packet.Upload, p.DSCP(), p.SegmentLen())
	if r.verdict.Rule.Action != classify.Pass {
		r.countHits(p)
	}
	return actionCauses[r.verdict.Rule.Action]
}

// classify gives p the class and the DSCP of r.verdict.
func (r *Router) classify(p *packet.Packet, d packet.Direction, claimed packet.DSCP) {
	rule := r.verdict.Rule
	var dscp packet.DSCP
	p.Treatment, dscp = rule.Apply(claimed)
	if len(r.cfg.PeerDelays) > 0 && !p.Bypass {
		p.ExtraDelay += r.cfg.PeerDelays[Peers{p.Flow.LAN.Addr(), p.Flow.Remote.Addr(), d}]
	}
	if r.cfg.KeepDSCP[d].Has(p.Class) {
		if !p.KeepDSCP {
			p.KeepDSCP = true
			p.SetColour(dscp.Colour())
		}
		if rule.KeepDSCP {
			return
		}
	}
	p.SetDSCP(dscp)
}

// relayByRules reports whether a rule has taken a packet between two LANs, and what became of it then.
func (r *Router) relayByRules(p *packet.Packet, now time.Duration) (cause packet.Cause, taken bool) {
	p.SetFlow(packet.Upload)
	d := r.classifier.EvaluateBetweenLANs(&r.verdict, &p.Flow, p.DSCP(), p.SegmentLen())
	if len(r.verdict.Matched) == 0 {
		return packet.Accepted, false
	}
	r.countHits(p)
	p.SetFlow(d)
	p.Treatment = packet.Treatment{}
	return r.applyEffects(p, d, true, now), true
}

// applyEffects applies those of r.verdict to a classified packet, and sends on whatever passes. Between LANs,
// d is the direction in which the rules have matched.
func (r *Router) applyEffects(p *packet.Packet, d packet.Direction, betweenLANs bool, now time.Duration) packet.Cause {
	if action := r.verdict.Rule.Action; action != classify.Pass {
		return actionCauses[action]
	}
	r.split(p, func(segment *packet.Packet) { r.impair(segment, d, betweenLANs, now) })
	r.flush()
	return packet.Accepted
}

// sendSegments is sendOverLink for a GSO packet whose last segment matches other rules than the rest.
func (r *Router) sendSegments(p *packet.Packet, d packet.Direction, claimed packet.DSCP, now time.Duration) {
	r.split(p, func(segment *packet.Packet) {
		length := segment.Size()
		if segment.IsFragment() {
			length = p.SegmentLen()
		}
		r.classifier.Evaluate(&r.verdict, &p.Flow, d, claimed, length)
		r.countHits(segment)
		r.classify(segment, d, claimed)
		switch action := r.verdict.Rule.Action; {
		case r.links[d].down && !segment.Bypass:
			r.discard(segment, packet.LinkDown)
		case action != classify.Pass:
			r.discard(segment, actionCauses[action])
		default:
			r.impair(segment, d, false, now)
		}
	})
	r.flush()
}

// impair takes over a single segment, for the delay line and the rate limit of r.verdict.
func (r *Router) impair(p *packet.Packet, d packet.Direction, betweenLANs bool, now time.Duration) {
	v := &r.verdict
	if !v.HasEffect && !betweenLANs {
		r.afterEffects(p, d, false, now)
		return
	}
	queues := r.queuesOfRule(v.Owner, d, betweenLANs)
	// A plain delay is left to the link, where there is one, which adds it to its own.
	if !v.Rule.Impairs() && !betweenLANs && !p.Bypass {
		r.limitByRule(queues, p, now)
		return
	}
	r.ruleLine = v.Rule.Impairments()
	r.ruleLine.Seed = r.seedOfRule(v.Owner, r.ruleLine.Seed, d)
	r.ruleLine.Delay += max(p.ExtraDelay-v.Rule.Treatment.ExtraDelay, 0) // that of Config.PeerDelays
	p.ExtraDelay = 0
	p.EarlierDelay = r.ruleLine.Delay
	r.stats.Created += uint64(queues.line.Enqueue(p, &r.ruleLine, now))
	r.releaseLine(queues, now)
}

func (r *Router) discard(p *packet.Packet, cause packet.Cause) {
	r.countDrop(p, cause)
	r.capture(p, p.Egress, true, cause)
	p.Release()
}

// afterEffects sends on a packet that has passed its rule's delay line and rate limit.
func (r *Router) afterEffects(p *packet.Packet, d packet.Direction, betweenLANs bool, now time.Duration) {
	if betweenLANs {
		r.write(p, p.Egress)
		p.Release()
		return
	}
	limiter := r.limiterOfHost(p, d)
	if limiter != nil {
		r.hold(limiter, p, now)
		return
	}
	r.enqueue(p, d, now)
}

func (r *Router) enqueue(p *packet.Packet, d packet.Direction, now time.Duration) {
	link := &r.links[d]
	if p.Bypass {
		r.table.Departed(p, d, p.EarlierDelay, now)
		r.emit(link, p)
		return
	}
	link.pipeline.Enqueue(p, now)
	r.drain(link, now)
}
