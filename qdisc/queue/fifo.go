// Package queue holds the queues, each of which serves one class.
//
// FIFO, RED, MFRED, RIO, FQA and FQCoDel follow their class's qdisc.Isolation. The zero value of each
// queue works, with defaults for a link of about 10 Mbit/s. All keep their packets and their state
// when they are reconfigured.
//
// It may import qdisc, and whatever qdisc may.
package queue

import (
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// FIFO drops while it is full, and at no other time.
type FIFO struct{ Limit Limit }

// NewQueue implements qdisc.QueueConfig.
func (c FIFO) NewQueue(env qdisc.Env) qdisc.Queue {
	q := &fifo{newBuffer(c.Limit, env)}
	q.isolate()
	return q
}

type fifo struct{ buffer }

// Reconfigure implements qdisc.ReconfigurableQueue.
func (q *fifo) Reconfigure(cfg qdisc.QueueConfig, env qdisc.Env, now time.Duration) bool {
	c, ok := cfg.(FIFO)
	if !ok || !q.isolatedAs(env.Isolate) {
		return false
	}
	q.reconfigure(c.Limit, env, now)
	return true
}

func (q *fifo) Enqueue(p *packet.Packet, now time.Duration) {
	if q.store == nil {
		q.append(p)
		return
	}
	q.push(p, 0)
	q.trim(now)
}

// HoldsPieces implements qdisc.GSOQueue.
func (q *fifo) HoldsPieces() bool { return q.store != nil }
