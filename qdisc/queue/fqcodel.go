package queue

import (
	"cmp"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// FQCoDel is the flow queue CoDel of RFC 8290: the store (store.go), with a CoDel
// for each of its flows (codel.go).
//
// It is isolated ByHosts unless its class says otherwise. ByFlows is the RFC's
// queue, and NoIsolation plain CoDel.
type FQCoDel struct {
	Limit Limit
	// Target is the acceptable sojourn time, and at least one packet's transmission time. Interval is how
	// long it may be exceeded: about the longest RTT.
	Target, Interval time.Duration
	// Quantum is the DRR quantum in bytes.
	Quantum int
	ECN     bool
}

// NewQueue implements qdisc.QueueConfig.
func (c FQCoDel) NewQueue(env qdisc.Env) qdisc.Queue {
	q := &fqCoDel{buffer: newBuffer(c.Limit, env), FQCoDel: c.withDefaults()}
	q.useStore(cmp.Or(env.Isolate, qdisc.ByHosts), q.Quantum, q.Rand.Uint64())
	return q
}

func (c FQCoDel) withDefaults() FQCoDel {
	c.Target = cmp.Or(c.Target, 5*time.Millisecond)
	c.Interval = cmp.Or(c.Interval, 100*time.Millisecond)
	c.Quantum = cmp.Or(c.Quantum, defaultQuantum)
	return c
}

type fqCoDel struct {
	buffer
	FQCoDel
}

// Reconfigure implements qdisc.ReconfigurableQueue.
func (q *fqCoDel) Reconfigure(cfg qdisc.QueueConfig, env qdisc.Env, now time.Duration) bool {
	c, ok := cfg.(FQCoDel)
	if !ok || !q.isolatedAs(cmp.Or(env.Isolate, qdisc.ByHosts)) {
		return false
	}
	q.FQCoDel = c.withDefaults()
	q.setLimit(c.Limit, env)
	q.reconfigureStore(q.Quantum)
	q.trim(now)
	return true
}

func (q *fqCoDel) Enqueue(p *packet.Packet, now time.Duration) {
	q.push(p, 0)
	for q.overfull() {
		// Up to half of the longest flow goes at once (RFC 8290, section 4.1).
		const mostAtOnce = 64
		flow := q.store.victim()
		half := flow.position.load / 2
		for n := 0; n < mostAtOnce && flow.position.load > half; n++ {
			q.dropFrom(flow, packet.Overflow, now)
		}
	}
}

func (q *fqCoDel) Dequeue(now time.Duration) *packet.Packet {
	for {
		p, flow := q.store.next(q.deferred)
		if p == nil {
			return nil
		}
		q.left(p, now)
		// With at most one packet left there is no standing queue, however long this one waited.
		aboveTarget := now-p.Stamp >= q.Target && q.held.bytes > q.Quantum
		if flow != nil && flow.codel.shouldDrop(aboveTarget, q.Interval, now) {
			if !q.ECN || !p.MarkCongestion() {
				q.Recorder.Dropped(p, packet.Early)
				continue
			}
			q.Recorder.Congested(p)
		}
		q.store.charge(flow, p)
		return p
	}
}
