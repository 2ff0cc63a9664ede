// Package queue holds the queues, each of which serves one class.
//
// FIFO, RED, MFRED, RIO, FQA and FQCoDel heed their class's qdisc.Isolation.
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
	q := &fifo{buffer{Env: env, limit: c.Limit}}
	q.isolate()
	return q
}

type fifo struct{ buffer }

func (q *fifo) Enqueue(p *packet.Packet, now time.Duration) {
	if q.store == nil {
		q.append(p)
		return
	}
	q.push(p, 0)
	q.trim(now)
}
