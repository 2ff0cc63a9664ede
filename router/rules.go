package router

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"slices"
	"time"

	"qrouter/classify"
	"qrouter/packet"
	"qrouter/qdisc"
)

// ruleState is what the router keeps for a rule. It outlasts a change of the rule's settings, and of the other rules.
type ruleState struct {
	// id is a hash of the rule's name and conditions. salt leaves the name out, which may be a number that another run does not repeat.
	id, salt uint64
	hits     qdisc.Count
	// Each direction has its own queues, over the WAN and between LANs. They are made when their first packet comes.
	overWAN, betweenLANs [packet.NumDirections]*ruleQueues
}

// ruleQueues are shared by all of a rule's flows on one path.
type ruleQueues struct {
	direction   packet.Direction
	betweenLANs bool
	line        *qdisc.DelayLine
	limiter     *qdisc.RateLimiter // nil unless the rule has a rate
	rate        qdisc.Rate
	// retired is set if the rule is gone. The packets on its line still arrive as planned.
	retired bool
}

// ruleStates has one for each rule, in their order, and finds them by their ids.
type ruleStates struct {
	all     []ruleState
	indexOf map[uint64]int
}

func newRuleStates(rules []classify.Rule) ruleStates {
	states := ruleStates{all: make([]ruleState, len(rules)), indexOf: make(map[uint64]int, len(rules))}
	for i := range rules {
		r := &rules[i]
		hash := fnv.New64a()
		_, _ = fmt.Fprintf(hash, "%d %v %v %v %v %v %v %d %v %d", // never fails
			r.Protos, r.LAN, r.Remote, r.Groups, r.Ports, r.LANPorts, r.RemotePorts, r.DSCPs, r.Lengths, r.Directions)
		for _, device := range r.LANDevices {
			_, _ = fmt.Fprintf(hash, " lan %q", device.Name) // likewise
		}
		for _, device := range r.RemoteDevices {
			_, _ = fmt.Fprintf(hash, " remote %q", device.Name) // likewise
		}
		states.all[i].salt = hash.Sum64()
		_, _ = fmt.Fprintf(hash, "%q", r.Name) // likewise
		id := hash.Sum64()
		for _, taken := states.indexOf[id]; taken; _, taken = states.indexOf[id] {
			id = id*31 + 1
		}
		states.all[i].id = id
		states.indexOf[id] = i
	}
	return states
}

// RuleHits returns what each of Config.Rules has matched. A rule keeps its count for as long as its name and
// its conditions stay.
func (r *Router) RuleHits() (hits []qdisc.Count) {
	r.do(func(time.Duration) {
		hits = make([]qdisc.Count, len(r.rules.all))
		for i := range hits {
			hits[i] = r.rules.all[i].hits
		}
	})
	return hits
}

// countHits counts p for the rules of r.verdict.
func (r *Router) countHits(p *packet.Packet) {
	for _, i := range r.verdict.Matched {
		r.rules.all[i].hits.Add(p)
	}
}

// seedOfRule returns the rule's seed, or else the link's, changed so that no two lines make the same choices.
func (r *Router) seedOfRule(index int, own uint64, d packet.Direction) uint64 {
	seed := cmp.Or(own, r.cfg.Pipelines[d].Line.Seed)
	if seed == 0 {
		return 0
	}
	return seed + r.rules.all[index].salt<<uint(d)
}

func (r *Router) queuesOfRule(index int, d packet.Direction, betweenLANs bool) *ruleQueues {
	queues := &r.rules.all[index].overWAN[d]
	if betweenLANs {
		queues = &r.rules.all[index].betweenLANs[d]
	}
	if *queues == nil {
		*queues = &ruleQueues{direction: d, betweenLANs: betweenLANs, line: qdisc.NewDelayLine(r.rng, r.lostByRule)}
		r.setRuleRate(*queues, r.cfg.Rules[index].Rate, 0)
		r.limits.rules = append(r.limits.rules, *queues)
	}
	return *queues
}

func (r *Router) lostByRule(p *packet.Packet, cause packet.Cause) {
	if cause == packet.LinkLoss {
		r.discard(p, packet.RuleLoss)
	} else {
		r.discard(p, packet.RuleRate)
	}
}

// setRuleRate keeps the limiter's packets. Without a rate they go on at once.
func (r *Router) setRuleRate(q *ruleQueues, rate qdisc.Rate, now time.Duration) {
	switch {
	case rate == q.rate:
	case rate == 0:
		for p := range q.limiter.Drain(now) {
			r.afterEffects(p, q.direction, q.betweenLANs, now)
		}
		q.limiter = nil
	case q.limiter == nil:
		q.limiter = r.newLimiter(qdisc.RateLimit{Rate: rate}, packet.RuleRate)
	default:
		q.limiter.Reconfigure(qdisc.RateLimit{Rate: rate}, now)
	}
	q.rate = rate
}

// configureRules hands the state of each rule that stays to its new place in r.cfg.Rules.
func (r *Router) configureRules(next ruleStates, now time.Duration) {
	former := r.rules.all
	r.rules = next
	for i := range former {
		old := &former[i]
		if old.hits.Packets == 0 {
			continue
		}
		var rate qdisc.Rate
		index, stays := next.indexOf[old.id]
		if stays {
			next.all[index] = *old
			rate = r.cfg.Rules[index].Rate
		}
		for _, queues := range slices.Concat(old.overWAN[:], old.betweenLANs[:]) {
			if queues != nil {
				queues.retired = !stays
				r.setRuleRate(queues, max(rate, 0), now)
			}
		}
	}
	r.limits.rules = slices.DeleteFunc(r.limits.rules, func(q *ruleQueues) bool { return q.retired && q.line.Len() == 0 })
}

// releaseLine passes on what has reached the end of a rule's delay line, and sees to it that the forwarding loop
// wakes up for the rest.
func (r *Router) releaseLine(q *ruleQueues, now time.Duration) {
	for p := q.line.Dequeue(now); p != nil; p = q.line.Dequeue(now) {
		r.limitByRule(q, p, now)
	}
	if due, pending := q.line.Due(); pending {
		r.limits.due = min(r.limits.due, due)
	}
}

func (r *Router) limitByRule(q *ruleQueues, p *packet.Packet, now time.Duration) {
	if q.limiter != nil {
		r.hold(q.limiter, p, now)
	} else {
		r.afterEffects(p, q.direction, q.betweenLANs, now)
	}
}

// releaseRule passes on the packets that a rule's delay line and rate allow by now.
func (r *Router) releaseRule(q *ruleQueues, now time.Duration) {
	r.releaseLine(q, now)
	if q.limiter == nil {
		return
	}
	for p := q.limiter.Dequeue(now); p != nil; p = q.limiter.Dequeue(now) {
		r.afterEffects(p, q.direction, q.betweenLANs, now)
	}
	r.limits.wakeFor(q.limiter, now)
}

func (q *ruleQueues) held() int {
	if q.limiter == nil {
		return q.line.Len()
	}
	return q.line.Len() + q.limiter.Len()
}
