package router

import (
	"time"

	"qrouter/classify"
	"qrouter/packet"
)

// A rule's effects are its action, its loss and its rate. Most configs have none, and then pay nothing for them.

var noEffect classify.Rule

var actionCauses = [...]packet.Cause{
	classify.Pass:   packet.Accepted,
	classify.Drop:   packet.RuleDrop,
	classify.Reject: packet.RuleReject,
}

// effectOn returns the index of the rule for p and its Flow if that has an effect, or else −1.
func (r *Router) effectOn(p *packet.Packet, claimed packet.DSCP) int {
	i := r.classifier.Match(&p.Flow, claimed, p.SegmentLen())
	if i >= 0 && r.cfg.Rules[i].HasEffect() {
		return i
	}
	return -1
}

// blocked applies a rule's action to an upload before it is translated, so that a blocked packet opens
// no flow.
func (r *Router) blocked(p *packet.Packet) packet.Cause {
	if r.hasEffects && !p.IsError() {
		p.SetFlow(packet.Upload)
		i := r.effectOn(p, p.DSCP())
		if i >= 0 {
			return actionCauses[r.cfg.Rules[i].Action]
		}
	}
	return packet.Accepted
}

// effectBetweenLANs tries each end as the rule's LAN host, so that one rule covers both directions
// between two LAN hosts.
func (r *Router) effectBetweenLANs(p *packet.Packet) (rule int, d packet.Direction) {
	rule = -1
	for direction := range packet.NumDirections {
		p.SetFlow(direction)
		i := r.effectOn(p, p.DSCP())
		if i >= 0 && (rule < 0 || i < rule) {
			rule = i
			d = direction
		}
	}
	return rule, d
}

// applyEffects applies a rule's effects to a classified packet, and sends on whatever passes. index is
// the rule's, or −1 if only a host limit applies. Between LANs, d is the direction in which the rule
// matched.
func (r *Router) applyEffects(p *packet.Packet, index int, d packet.Direction, betweenLANs bool, now time.Duration) packet.Cause {
	rule := &noEffect
	if index >= 0 {
		rule = &r.cfg.Rules[index]
	}
	if rule.Action != classify.Pass {
		return actionCauses[rule.Action]
	}
	limiter := r.limiterOfRule(index, d, betweenLANs)
	r.split(p, func(segment *packet.Packet) {
		switch {
		case rule.Loss > 0 && r.rng.Float64() < rule.Loss:
			r.discard(segment, packet.RuleLoss)
		case limiter != nil:
			r.hold(limiter, segment, now)
		default:
			r.afterEffects(segment, d, betweenLANs, now)
		}
	})
	r.flush()
	return packet.Accepted
}

func (r *Router) discard(p *packet.Packet, cause packet.Cause) {
	r.countDrop(p, cause)
	r.capture(p, p.Egress, true, cause)
	p.Release()
}

// afterEffects sends on a packet that has passed its rule's effects.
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
	r.links[d].pipeline.Enqueue(p, now)
	r.drain(&r.links[d], now)
}
