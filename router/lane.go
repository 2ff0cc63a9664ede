package router

import (
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// A backlogged link sends in rounds, with a rest between two: a wake-up and a write for each packet
// would cost a whole core. Above 60 Mbit/s full-sized packets are due more often than tick, and so leave in groups.
// A fast link without delay rests for longer, up to longTick, unless a small packet comes.
const (
	tick, longTick = 200 * time.Microsecond, 500 * time.Microsecond
	longTickFrom   = qdisc.Gbit
	smallPacket    = 1000
)

// lane is one direction's pipeline and the pace at which it is emptied.
type lane struct {
	pipeline *qdisc.Pipeline
	down     bool
	paced    qdisc.Rate // in place of the config's, unless 0
	rest     time.Duration
	// Nothing is dequeued until resting. A small packet brings that forward to briefly.
	resting, briefly time.Duration
}

func restOf(cfg *qdisc.Config) time.Duration {
	if cfg.Line.Delay > 0 {
		return tick
	}
	return max(tick, time.Duration(float64(longTick)*min(float64(cfg.Shaper.Rate)/float64(longTickFrom), 1)))
}

// drain dequeues what is due. The caller flushes afterwards.
func (r *Router) drain(l *lane, now time.Duration) {
	if now < l.resting {
		return
	}
	sent := false
	for p := l.pipeline.Dequeue(now); p != nil; p = l.pipeline.Dequeue(now) {
		if sent = true; l.down {
			r.discard(p, packet.LinkDown)
		} else if !r.joiner.Add(p) && (!r.merges || !r.joiner.Merge(p)) {
			r.flush()
			r.joiner.Add(p)
		}
	}
	if due, pending := l.pipeline.Due(); sent && pending && due < now+l.rest {
		l.resting, l.briefly = now+l.rest, now+tick
	}
}

// transmit sends what is due in both directions, and returns when there is more to do.
func (r *Router) transmit(now time.Duration) (next time.Duration) {
	if r.limits.due <= now {
		r.releaseLimited(now)
	}
	if next = r.limits.due; r.table.Settle(now) {
		next = now
	}
	for d := range r.lanes {
		l := &r.lanes[d]
		r.drain(l, now)
		r.flush()
		if due, pending := l.pipeline.Due(); pending {
			next = min(next, max(due, l.resting))
		}
	}
	if r.groups != nil {
		next = min(next, r.groups.Advance(now))
	}
	for _, reassembler := range r.reassemblers {
		next = min(next, reassembler.Expire(now))
	}
	return next
}

func (r *Router) flush() {
	if p := r.joiner.Take(); p != nil {
		if r.groups != nil && p.Egress != wan && p.Flow.LAN.Addr().IsMulticast() {
			r.fanOut(p)
		} else {
			r.write(p, r.attachment.deviceFor(p.Egress))
		}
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
