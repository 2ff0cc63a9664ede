package qdisc

import (
	"iter"
	"math/rand/v2"
	"net/netip"
	"time"

	"qrouter/packet"
)

// Pipeline marks, queues, schedules, shapes and delays the packets of one direction.
type Pipeline struct {
	markers    [packet.NumClasses][]Marker
	queues     Queues
	background background
	listeners  []Listener
	scheduler  Scheduler
	pacer      pacer
	line       Line
	emulator   emulator
	counters   counters
	hostShare  hostShare
	usage      usage
	linkBytes  uint64
	gsoBytes   [packet.NumClasses]int // 0 for a class that takes only single segments
	oneClass   bool
	// These are the line's IsPerfect and IsRandom.
	perfectLine, randomLine bool
	ackFilters              [packet.NumClasses]AckFilter

	rand  *rand.Rand
	flows func(packet.Class) FlowCounter
}

// New builds a pipeline. flows gives each class its view of the flow table. Both flows and rng may be
// nil.
func New(cfg Config, rng *rand.Rand, flows func(packet.Class) FlowCounter) *Pipeline {
	if flows == nil {
		flows = func(packet.Class) FlowCounter { return noop{} }
	}
	pl := &Pipeline{rand: Env{Rand: rng}.WithDefaults().Rand, flows: flows}
	pl.emulator.init(&pl.counters, pl.rand)
	pl.counters.pacer = &pl.pacer
	pl.pacer = newPacer(cfg.Shaper, 0)
	pl.configure(cfg, 0)
	return pl
}

// SetRate changes the rate of a link that has one. Unlike Reconfigure, it leaves the thresholds of
// queues and markers as they are.
func (pl *Pipeline) SetRate(rate Rate, now time.Duration) {
	if pl.pacer.Rate != 0 && rate > 0 {
		pl.serve(now)
		pl.pacer.Rate = rate
	}
}

// LinkBytes returns what the link has carried, as the shaper counts it: with overhead and framing, and with the
// drops of Shaper.CountDrops.
func (pl *Pipeline) LinkBytes() uint64 { return pl.linkBytes }

// Rate returns the link's current rate, or 0 if it is unshaped.
func (pl *Pipeline) Rate() Rate { return pl.pacer.MeanRate() }

// Transparent reports whether p, unless it is dropped, would be dequeued at once, so that the caller
// need not copy it. That is never so for a GSO packet whose segments could be marked, dropped or
// delayed differently.
func (pl *Pipeline) Transparent(p *packet.Packet, now time.Duration) bool {
	idle := pl.counters.waiting == 0 && pl.emulator.packets == 0 && pl.pacer.free <= now
	return idle && pl.perfectLine && p.ExtraDelay == 0 && pl.pacer.Trace == nil &&
		(p.Segments() == 1 || pl.pacer.Rate == 0 && len(pl.markers[p.Class]) == 0)
}

// gsoBytesAt returns the largest GSO packet that is queued whole: what a fast link carries in 250 µs,
// and any size from 900 Mbit/s on. Larger ones would delay other flows noticeably.
func gsoBytesAt(s Shaper) int {
	switch {
	case s.Rate < 200*Mbit || s.Framing != Plain:
		return 0
	case s.Rate < 900*Mbit:
		return int(s.Rate.Bytes(250 * time.Microsecond))
	}
	return 2 * packet.MaxLen
}

// MaxGSOSegments returns how many of p's segments Enqueue accepts in one packet. They leave together,
// so it is 1 wherever they could be treated differently.
func (pl *Pipeline) MaxGSOSegments(p *packet.Packet) int {
	if p.ExtraDelay != 0 {
		return 1
	}
	return max(pl.gsoBytes[p.Class]/p.SegmentLen(), 1)
}

// Enqueue takes over a packet that is classified. Unless it is Transparent, it must come from a pool,
// and have no more segments than MaxGSOSegments.
func (pl *Pipeline) Enqueue(p *packet.Packet, now time.Duration) {
	pl.serve(now)
	pl.scheduler.Advance(&pl.queues, now)
	if pl.counters.waiting == 0 {
		if pl.pacer.free < now-maxDropTime {
			pl.pacer.droppedBytes = 0 // the link has been idle for longer than the drops would take
		}
		pl.pacer.idleUntil(now)
	}
	if pl.oneClass {
		p.Class = packet.BestEffort
	}
	p.Background = p.Background && p.Class == packet.BestEffort && pl.background.queue != nil
	for _, marker := range pl.markers[p.Class] {
		marker.Mark(p, now)
	}
	p.Seed = 0
	if pl.randomLine {
		pl.emulator.number(p, &pl.line) // before the queue, whose drops depend on the other traffic
	}
	p.Stamp = now
	pl.counters.offered(p)
	queue := pl.queues[p.Class]
	filter := pl.ackFilters[p.Class]
	if p.Background {
		queue = pl.background.queue
		filter = pl.background.ackFilter
	}
	if filter != nil && p.IsPlainAck() {
		redundant := filter.Supersede(p)
		if redundant != nil {
			pl.counters.Dropped(redundant, packet.RedundantAck)
			return
		}
	}
	queue.Enqueue(p, now)
}

// Overhear shows the queues a packet of the reverse direction, such as an RTCP report. Its Flow must
// be set.
func (pl *Pipeline) Overhear(p *packet.Packet, now time.Duration) {
	for _, listener := range pl.listeners {
		listener.Overhear(p, now)
	}
}

// WatchDrops has f called with each dropped packet, which f must not keep. nil stops the calls.
func (pl *Pipeline) WatchDrops(f func(*packet.Packet, packet.Cause)) { pl.counters.onDrop = f }

// Dequeue returns the next packet that has reached the far end, or nil.
func (pl *Pipeline) Dequeue(now time.Duration) *packet.Packet {
	pl.serve(now)
	p := pl.emulator.take(now)
	if p != nil {
		pl.counters.delivered(p)
	}
	return p
}

// Drain takes out all packets, without waiting for the link's rate or delay.
func (pl *Pipeline) Drain(now time.Duration) iter.Seq[*packet.Packet] {
	return func(yield func(*packet.Packet) bool) {
		paced := pl.pacer
		pl.pacer = newPacer(Shaper{}, now)
		defer func() { pl.pacer = paced }()
		pl.pacer.idleUntil(now)
		pl.serve(now)
		for p := pl.emulator.take(never); p != nil; p = pl.emulator.take(never) {
			pl.counters.delivered(p)
			if !yield(p) {
				return
			}
		}
	}
}

// Due returns when Dequeue is next worth calling, if any packet is on its way.
func (pl *Pipeline) Due() (at time.Duration, pending bool) {
	at = pl.emulator.due()
	if pl.counters.waiting != 0 {
		at = min(at, pl.pacer.free+min(pl.line.minDelay(), maxCatchUp/2))
	}
	return at, at != never
}

// serve moves packets from the queues to the line. Each is dequeued as of the moment at which the link
// became free, so the result does not depend on when serve is called.
func (pl *Pipeline) serve(now time.Duration) {
	for pl.counters.waiting != 0 && pl.pacer.ready(now) {
		at := pl.pacer.free
		pl.scheduler.Advance(&pl.queues, at)
		p, scheduled := pl.next(at)
		if p == nil {
			continue // the queue dropped what it had
		}
		pl.counters.dequeued(p, at)
		bytes := pl.pacer.wireBytes(p)
		if scheduled {
			pl.scheduler.Charge(p.Class, bytes)
		}
		pl.background.served(p, bytes, pl.counters.waiting)
		if !p.Background {
			pl.hostShare.served(p, bytes, pl.counters.waiting.classes())
			pl.usage.served(p, bytes)
		}
		pl.transmit(p, pl.pacer.send(bytes))
		pl.linkBytes += uint64(bytes + pl.pacer.chargeDrops(bytes))
	}
}

// next takes a packet from the class that the scheduler picks, unless the background queue is due, or a
// host is past its share.
func (pl *Pipeline) next(at time.Duration) (p *packet.Packet, scheduled bool) {
	if pl.background.isDue(pl.counters.waiting) {
		return pl.background.queue.Dequeue(at), false
	}
	waiting := pl.counters.waiting.classes()
	if class, yield := pl.hostShare.mustYield(waiting); yield {
		pl.hostShare.queues[class].Defer(pl.hostShare.leader)
		p = pl.queues[class].Dequeue(at)
		pl.hostShare.queues[class].Defer(netip.Addr{})
		return p, false
	}
	return pl.queues[pl.scheduler.Next(waiting)].Dequeue(at), true
}

func (pl *Pipeline) transmit(p *packet.Packet, at time.Duration) {
	if pl.perfectLine && pl.emulator.hasRoom(p) {
		pl.emulator.put(p, at+p.ExtraDelay)
	} else {
		pl.emulator.send(p, &pl.line, pl.pacer.Shaped(), at)
	}
}

// Stats returns a copy of the counters as of now.
func (pl *Pipeline) Stats(now time.Duration) Stats {
	pl.serve(now)
	pl.scheduler.Advance(&pl.queues, now)
	stats := pl.counters.stats
	for class := range packet.NumClasses {
		stats[class].Weight = pl.scheduler.Weight(class)
		stats[class].Available = capacity{pl, class}.Available(now)
	}
	return stats
}
