package queue

import (
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// BLUE is the queue of Feng et al., as figure 3 of the FQA paper gives it. It
// drops with one probability, which learns from events and not from the length:
//
//	the queue overflows       P ← P + Increment
//	the queue is found empty  P ← P − Decrement
//
// but at most once in FreezeTime, which should be about one RTT.
// Increment should be well above Decrement.
type BLUE struct {
	Limit                Limit
	Increment, Decrement float64
	FreezeTime           time.Duration
	ECN                  bool
}

// NewQueue implements qdisc.QueueConfig.
func (c BLUE) NewQueue(env qdisc.Env) qdisc.Queue {
	return &blue{managed: newManaged(Managed{Limit: c.Limit, ECN: c.ECN}, env), BLUE: c}
}

type blue struct {
	managed
	BLUE
	probability float64
	frozenUntil time.Duration
}

// Reconfigure implements qdisc.ReconfigurableQueue.
func (q *blue) Reconfigure(cfg qdisc.QueueConfig, env qdisc.Env, now time.Duration) bool {
	c, ok := cfg.(BLUE)
	if !ok || !q.reconfigure(Managed{Limit: c.Limit, ECN: c.ECN}, env, now) {
		return false
	}
	q.BLUE = c
	q.frozenUntil = min(q.frozenUntil, now+c.FreezeTime)
	return true
}

func (q *blue) Enqueue(p *packet.Packet, now time.Duration) {
	verdict := packet.Accepted
	switch {
	case q.held.packets == 0:
		q.adjust(-q.Decrement, now)
	case !q.hasRoom(p):
		q.adjust(q.Increment, now)
		verdict = packet.Overflow
	}
	if verdict == packet.Accepted && q.Rand.Float64() < q.probability {
		verdict = packet.Early
	}
	q.admit(p, verdict)
}

func (q *blue) adjust(by float64, now time.Duration) {
	if now >= q.frozenUntil {
		q.probability = min(max(q.probability+by, 0), 1)
		q.frozenUntil = now + q.FreezeTime
	}
}
