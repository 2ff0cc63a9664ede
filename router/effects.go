package router

import (
	"reflect"
	"slices"
	"time"

	"qrouter/classify"
	"qrouter/internal/linux/poll"
	"qrouter/packet"
	"qrouter/qdisc"
)

// A rule's effects are its action, its loss and its rate. Most configs have none, and then pay nothing for them.

var noEffect classify.Rule

var actionCauses = [...]packet.Cause{classify.Pass: packet.Accepted, classify.Drop: packet.RuleDrop, classify.Reject: packet.RuleReject}

// effectOn returns the index of the rule for p and its Flow if that has an effect, or else −1.
func (r *Router) effectOn(p *packet.Packet, claimed packet.DSCP) int {
	if i := r.classifier.Match(&p.Flow, claimed, p.SegmentLen()); i >= 0 && r.cfg.Rules[i].HasEffect() {
		return i
	}
	return -1
}

// blocked judges an upload before it is translated, so that it opens no flow.
func (r *Router) blocked(p *packet.Packet) packet.Cause {
	if r.hasEffects && !p.IsError() {
		p.Orient(packet.Upload)
		if i := r.effectOn(p, p.DSCP()); i >= 0 {
			return actionCauses[r.cfg.Rules[i].Action]
		}
	}
	return packet.Accepted
}

// effectBetweenLANs lets either end be the rule's LAN host, so that one rule parts the two.
func (r *Router) effectBetweenLANs(p *packet.Packet) (rule int, d packet.Direction) {
	rule = -1
	for way := range packet.NumDirections {
		p.Orient(way)
		if i := r.effectOn(p, p.DSCP()); i >= 0 && (rule < 0 || i < rule) {
			rule, d = i, way
		}
	}
	return rule, d
}

// affect applies a rule's effects to a packet that is classified, and takes care of whatever passes.
// d is its direction, or with betweenLANs that which the rule takes it for.
func (r *Router) affect(p *packet.Packet, index int, d packet.Direction, betweenLANs bool, now time.Duration) packet.Cause {
	rule := &noEffect
	if index >= 0 { // else it is here for a ceiling
		rule = &r.cfg.Rules[index]
	}
	if rule.Action != classify.Pass {
		return actionCauses[rule.Action]
	}
	r.split(p, func(piece *packet.Packet) {
		switch t := r.throttles[index]; {
		case rule.Loss > 0 && r.dice.Float64() < rule.Loss:
			r.discard(piece, packet.RuleLoss)
		case t == nil:
			r.passOn(piece, d, betweenLANs, now)
		case !t.queue(d, betweenLANs).add(piece, t.rule.Rate, now):
			r.discard(piece, packet.RuleRate)
		default:
			r.stats.Held++
			r.throttled = min(r.throttled, piece.Stamp)
		}
	})
	r.flush()
	return packet.Accepted
}

func (r *Router) discard(p *packet.Packet, cause packet.Cause) {
	r.countDrop(p, cause)
	r.sight(p, p.Egress, true, cause)
	p.Release()
}

func (r *Router) passOn(p *packet.Packet, d packet.Direction, betweenLANs bool, now time.Duration) {
	if betweenLANs {
		r.write(p, p.Egress)
		p.Release()
	} else if c := r.ceilingOver(p, d); c != nil {
		c.add(p, now)
	} else {
		r.enter(p, d, now)
	}
}

func (r *Router) enter(p *packet.Packet, d packet.Direction, now time.Duration) {
	r.lanes[d].pipeline.Enqueue(p, now)
	r.drain(&r.lanes[d], now)
}

// throttle is a rule's rate, which its flows share. It has a queue for each direction, over the WAN and between LANs.
type throttle struct {
	rule   classify.Rule
	queues [2 * packet.NumDirections]pacedQueue
}

func (t *throttle) queue(d packet.Direction, betweenLANs bool) *pacedQueue {
	if betweenLANs {
		d += packet.NumDirections
	}
	return &t.queues[d]
}

// pacedQueue holds packets until their Stamp.
type pacedQueue struct {
	packets packet.List
	length  int
	free    time.Duration
}

// A throttle holds 100 ms, within these numbers of packets.
const throttleTime, leastThrottled, mostThrottled = 100 * time.Millisecond, 16, 1 << 14

func (q *pacedQueue) add(p *packet.Packet, rate qdisc.Rate, now time.Duration) bool {
	if q.length >= mostThrottled || q.length >= leastThrottled && q.free > now+throttleTime {
		return false
	}
	p.Stamp = max(q.free, now)
	q.free, q.length = p.Stamp+rate.Time(p.Size()), q.length+1
	q.packets.Push(p)
	return true
}

// release passes on what a throttle holds until then, and returns when more is due.
func (r *Router) release(t *throttle, until, now time.Duration) (next time.Duration) {
	next = poll.Never
	for i := range t.queues {
		q := &t.queues[i]
		for q.length > 0 && q.packets.Front().Stamp <= until {
			q.length--
			r.stats.Held--
			r.passOn(q.packets.Pop(), packet.Direction(i)%packet.NumDirections, i >= int(packet.NumDirections), now)
		}
		if q.length > 0 {
			next = min(next, q.packets.Front().Stamp)
		}
	}
	r.flush()
	return next
}

func (r *Router) releaseThrottled(now time.Duration) {
	r.throttled = poll.Never
	for _, t := range r.throttles {
		next := r.release(t, now, now)
		r.throttled = min(r.throttled, next)
	}
	for _, c := range r.ceilings {
		r.throttled = min(r.throttled, c.release(now, now))
	}
	r.flush()
}

// adoptThrottles keeps the queues of the rules that stay, and lets the others' packets go on at once.
func (r *Router) adoptThrottles(wanted map[int]*throttle, now time.Duration) {
	former := map[qdisc.Rate][]*throttle{}
	for _, t := range r.throttles {
		former[t.rule.Rate] = append(former[t.rule.Rate], t)
	}
	for index, t := range wanted {
		alike := former[t.rule.Rate]
		if i := slices.IndexFunc(alike, func(old *throttle) bool { return reflect.DeepEqual(old.rule, t.rule) }); i >= 0 {
			wanted[index], former[t.rule.Rate] = alike[i], slices.Delete(slices.Clone(alike), i, i+1)
		}
	}
	for _, gone := range former {
		for _, t := range gone {
			r.release(t, poll.Never, now)
		}
	}
	r.throttles = wanted
}

func throttlesOf(rules []classify.Rule) map[int]*throttle {
	throttles := map[int]*throttle{}
	for i, rule := range rules {
		if rule.Rate > 0 {
			throttles[i] = &throttle{rule: rule}
		}
	}
	return throttles
}
