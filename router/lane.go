package router

import (
	"time"

	"qrouter/internal/linux/poll"
	"qrouter/packet"
	"qrouter/qdisc"
)

// tick is the shortest time between two rounds of sending on a backlogged
// link. Above 60 Mbit/s full-sized packets are due more often than that, and
// leave in groups: a wake-up and a write for each would cost a whole core.
const tick = 200 * time.Microsecond

// lane is one direction's pipeline and the pace at which it is emptied.
type lane struct {
	pipeline *qdisc.Pipeline
	resting  time.Duration // until then nothing is dequeued
}

// drain dequeues what is due. The caller flushes afterwards.
func (r *Router) drain(l *lane, now time.Duration) {
	if now < l.resting {
		return
	}
	sent := false
	for p := l.pipeline.Dequeue(now); p != nil; p = l.pipeline.Dequeue(now) {
		if sent = true; !r.joiner.Add(p) {
			r.flush()
			r.joiner.Add(p)
		}
	}
	if due, pending := l.pipeline.Due(); sent && pending && due < now+tick {
		l.resting = now + tick
	}
}

// transmit sends what is due in both directions, and returns when there is more to do.
func (r *Router) transmit(now time.Duration) (next time.Duration) {
	next = poll.Never
	for d := range r.lanes {
		l := &r.lanes[d]
		r.drain(l, now)
		r.flush()
		if due, pending := l.pipeline.Due(); pending {
			next = min(next, max(due, l.resting))
		}
	}
	for _, reassembler := range r.reassemblers {
		next = min(next, reassembler.Expire(now))
	}
	return next
}

func (r *Router) flush() {
	if p := r.joiner.Take(); p != nil {
		device := p.Egress
		if r.cfg.Splice != nil && device != wan {
			device = int(r.hostSide())
		}
		r.write(p, device)
		p.Release()
	}
}

func (r *Router) write(p *packet.Packet, device int) {
	if err := r.devices[device].Write(p); err != nil {
		r.stats.Drops[packet.WriteFailed] += uint64(p.Segments())
		r.sight(p, p.Egress, true, packet.WriteFailed)
		return
	}
	r.stats.Sides[p.Egress].Sent.Add(p)
	r.sight(p, p.Egress, true, packet.Accepted)
}
