package router

import (
	"cmp"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// A backlogged link sends in batches, because a wake-up and a write for each packet would cost a whole
// core. Above 60 Mbit/s, full-sized packets are due more often than minBatchInterval, and so leave
// together. On a fast link without delay the interval grows to maxBatchInterval, unless a small packet
// arrives, which may be interactive.
const (
	minBatchInterval     = 200 * time.Microsecond
	maxBatchInterval     = 500 * time.Microsecond
	maxBatchIntervalRate = qdisc.Gbit
	smallPacket          = 1000
)

// link is one direction's pipeline, and the timing of its batches.
type link struct {
	pipeline      *qdisc.Pipeline
	direction     packet.Direction
	down          bool
	rateOverride  qdisc.Rate // set by Pace; 0 means the config's rate
	batchInterval time.Duration
	// mergesUDP is set if the link's packets have passed the host's firewall already.
	mergesUDP bool
	// Nothing is dequeued before nextBatch. A small packet brings that forward to earlyBatch.
	nextBatch, earlyBatch time.Duration
}

func batchIntervalOf(cfg *qdisc.Config) time.Duration {
	if cfg.Line.Delays() {
		return minBatchInterval
	}
	fraction := min(float64(cfg.Shaper.Rate)/float64(maxBatchIntervalRate), 1)
	return max(minBatchInterval, time.Duration(float64(maxBatchInterval)*fraction))
}

// merges reports whether p may be merged with packets that arrived singly. A firewall sees the result as
// one long packet. The kernel's GRO does that to TCP too, but by default not to UDP, whose rules often
// match a datagram's length, content or rate.
func (l *link) merges(p *packet.Packet) bool { return l.mergesUDP || p.Proto() == packet.TCP }

// drain dequeues what is due. The caller flushes afterwards.
func (r *Router) drain(l *link, now time.Duration) {
	if now < l.nextBatch {
		return
	}
	sent := false
	for p := l.pipeline.Dequeue(now); p != nil; p = l.pipeline.Dequeue(now) {
		sent = true
		if p.Timer != 0 {
			r.table.Departed(p, l.direction, r.cfg.Pipelines[l.direction].Line.Delay+p.ExtraDelay+p.EarlierDelay, now)
		}
		if l.down {
			r.discard(p, packet.LinkDown)
		} else {
			r.emit(l, p)
		}
	}
	due, pending := l.pipeline.Due()
	if sent && pending && due < now+l.batchInterval {
		l.nextBatch = now + l.batchInterval
		l.earlyBatch = now + minBatchInterval
	}
}

// emit hands a packet to GRO, which writes it at the next flush at the latest.
func (r *Router) emit(l *link, p *packet.Packet) {
	if !r.gro.Add(p) && (!r.coalesces || !l.merges(p) || !r.gro.Merge(p)) {
		r.flush()
		r.gro.Add(p)
	}
}

// transmit sends what is due in both directions, and returns when there is more to do.
func (r *Router) transmit(now time.Duration) (next time.Duration) {
	r.batch.isOpen = true
	defer r.closeBatch()
	if r.lookups.due() <= now {
		r.releaseUploads(now)
	}
	if r.unresolved.due() <= now {
		r.releaseUnresolved(nil, now)
	}
	if r.limits.due <= now {
		r.releaseLimited(now)
	}
	next = min(r.limits.due, r.lookups.due(), r.unresolved.due())
	if r.table.Settle(now) {
		next = now
	}
	for d := range r.links {
		l := &r.links[d]
		r.drain(l, now)
		r.flush()
		if due, pending := l.pipeline.Due(); pending {
			next = min(next, max(due, l.nextBatch))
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

// flush writes what GRO holds.
func (r *Router) flush() {
	p := r.gro.Take()
	if p == nil {
		return
	}
	if r.groups != nil && p.Egress != wan && p.Flow.LAN.Addr().IsMulticast() {
		r.fanOut(p)
	} else {
		r.write(p, r.attachment.deviceFor(p.Egress))
	}
	p.Release()
}

func (r *Router) write(p *packet.Packet, device int) {
	if !r.batch.isOpen || !r.addToBatch(p, device) {
		r.countWrite(p, r.devices[device].Write(p))
	}
}

func (r *Router) countWrite(p *packet.Packet, err error) {
	if err != nil {
		r.stats.Drops[packet.WriteFailed] += uint64(p.Segments())
		r.capture(p, p.Egress, true, packet.WriteFailed)
		return
	}
	r.stats.Sides[p.Egress].Sent.Add(p)
	r.capture(p, p.Egress, true, packet.Accepted)
}

// Pace changes the rate of a direction that has one, but not the thresholds that are derived from it.
// It outlasts Reconfigure. 0 returns to the config's rate.
func (r *Router) Pace(d packet.Direction, rate qdisc.Rate) {
	r.do(func(now time.Duration) {
		r.links[d].rateOverride = rate
		r.applyRate(d, now)
	})
}

func (r *Router) applyRate(d packet.Direction, now time.Duration) {
	configured := r.cfg.Pipelines[d].Shaper.Rate
	if configured != 0 {
		r.links[d].pipeline.SetRate(cmp.Or(r.links[d].rateOverride, configured), now)
	}
}
