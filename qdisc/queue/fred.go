package queue

import (
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// FRED is the flow RED of Lin and Morris, "Dynamics of Random Early Detection".
// It counts each flow's packets in the queue, against the fair share
// avgcq = max(avg / flows with packets queued, 1):
//
//	dropped, with a strike:  a flow that holds Min packets (2 once avg ≥ Max),
//	                         or that has two strikes and holds avgcq
//	spared the Ramp:         a flow that holds fewer than max(MinFlowLen, avgcq)
//
// A flow's state ends with its last queued packet, so the queue's limit bounds
// the table. Its Unit is Packets.
type FRED struct {
	Managed
	Ramp Ramp
	// MinFlowLen is 2 for small buffers and 4 for large ones.
	MinFlowLen int
}

// NewQueue implements qdisc.QueueConfig.
func (c FRED) NewQueue(env qdisc.Env) qdisc.Queue {
	c = c.withDefaults()
	return &fred{
		managed:    newManaged(c.Managed, env),
		dropper:    dropper{Ramp: c.Ramp},
		minFlowLen: c.MinFlowLen,
		flows:      map[packet.Flow]fredFlow{},
	}
}

func (c FRED) withDefaults() FRED {
	if c.Ramp.Max == 0 {
		c.Unit = Packets
	}
	c.Ramp = c.ramp(c.Ramp, defaultRamp)
	return c
}

type fred struct {
	managed
	dropper    dropper
	minFlowLen int
	flows      map[packet.Flow]fredFlow
	avg        float64
}

type fredFlow struct{ packets, strikes int }

// Reconfigure implements qdisc.ReconfigurableQueue.
func (q *fred) Reconfigure(cfg qdisc.QueueConfig, env qdisc.Env, now time.Duration) bool {
	c, ok := cfg.(FRED)
	c = c.withDefaults()
	before := q.held.packets
	if !ok || !q.reconfigure(c.Managed, env, now) {
		return false
	}
	q.dropper.Ramp = c.Ramp
	q.minFlowLen = c.MinFlowLen
	if q.held.packets != before {
		q.recountFlows()
	}
	return true
}

// recountFlows follows the drops that a smaller limit has caused. Flows that still have packets keep their strikes.
func (q *fred) recountFlows() {
	flows := map[packet.Flow]fredFlow{}
	for p := range q.list.All() {
		flows[p.Flow] = fredFlow{packets: flows[p.Flow].packets + p.Segments(), strikes: q.flows[p.Flow].strikes}
	}
	q.flows = flows
}

func (q *fred) Enqueue(p *packet.Packet, now time.Duration) {
	if q.held.packets == 0 {
		q.avg = q.average(q.avg, &q.held, q.held.takeIdle(now))
	}
	key := p.Flow
	flow := q.flows[p.Flow]
	verdict := q.decide(flow)
	if verdict == packet.GreedyFlow {
		flow.strikes++
	}
	if q.admit(p, verdict) {
		flow.packets += p.Segments()
		q.avg = q.average(q.avg, &q.held, 0)
	}
	if flow.packets > 0 {
		q.flows[key] = flow
	}
}

func (q *fred) decide(flow fredFlow) packet.Cause {
	held := float64(flow.packets)
	share := max(q.avg/float64(max(len(q.flows), 1)), 1)
	most := max(q.dropper.Min, 1)
	if q.avg >= q.dropper.Max {
		most = 2
	}
	if held >= most || held >= share && flow.strikes > 1 {
		return packet.GreedyFlow
	}
	scale := 1.0
	if held < max(float64(q.minFlowLen), share) {
		scale = 0
	}
	return q.dropper.decide(q.avg, scale, q.Rand)
}

func (q *fred) Dequeue(now time.Duration) *packet.Packet {
	p := q.buffer.Dequeue(now)
	if p == nil {
		return nil
	}
	q.avg = q.average(q.avg, &q.held, 0)
	flow := q.flows[p.Flow]
	flow.packets -= p.Segments()
	if flow.packets == 0 {
		delete(q.flows, p.Flow)
	} else {
		q.flows[p.Flow] = flow
	}
	return p
}

func (q *fred) Fill() float64 { return q.fillUpTo(q.dropper.Max) }
