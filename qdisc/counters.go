package qdisc

import (
	"time"

	"qrouter/packet"
)

// Count is an amount of traffic. A GSO packet counts as its segments.
type Count struct{ Packets, Bytes uint64 }

// Add counts p.
func (c *Count) Add(p *packet.Packet) {
	c.Packets += uint64(p.Segments())
	c.Bytes += uint64(p.Size())
}

// Plus returns the sum.
func (c Count) Plus(d Count) Count { return Count{c.Packets + d.Packets, c.Bytes + d.Bytes} }

// ClassStats tells what became of a class's packets:
//
//	Offered + Duplicated = Sent + Drops + RedundantAcks + Queued + InFlight
type ClassStats struct {
	Offered, Sent         Count
	Drops                 packet.Drops
	Queued, InFlight      uint64
	Duplicated, Corrupted uint64
	ECNMarks              uint64
	RedundantAcks         uint64
	// Colours counts packets as they left the markers.
	Colours [packet.NumColours]uint64
	// Promoted and Demoted count what an aggregate marker changed.
	Promoted, Demoted uint64
	QueuedBytes       uint64
	// Background is the part of Sent that has passed the background queue.
	Background Count
	// Waits has the time that packets spent in the queue, without those.
	Waits Histogram
	// Weight is the class's current weight, or 0 if the scheduler has no weights.
	Weight int
	// Available is the rate that the class can get now, or 0 on an unshaped link.
	Available Rate
}

// Stats holds the counters of each class.
type Stats [packet.NumClasses]ClassStats

// counters keeps the Stats. It is the Recorder of the markers and queues, and also knows which classes
// are backlogged.
type counters struct {
	stats Stats
	// waiting also has backgroundQueue while that holds packets, which are inBackground of best effort's Queued.
	waiting      ClassSet
	inBackground uint64
	onDrop       func(*packet.Packet, packet.Cause)
	pacer        *pacer
}

func (l *counters) offered(p *packet.Packet) {
	s := &l.stats[p.Class]
	s.Offered.Add(p)
	s.Colours[p.Colour()] += uint64(p.Segments())
	s.Queued += uint64(p.Segments())
	s.QueuedBytes += uint64(p.Size())
	if p.Background {
		l.inBackground += uint64(p.Segments())
	}
	l.waiting = l.waiting.With(queueOf(p))
}

func (l *counters) leftQueue(p *packet.Packet) {
	s := &l.stats[p.Class]
	s.QueuedBytes -= uint64(p.Size())
	s.Queued -= uint64(p.Segments())
	if p.Background {
		l.inBackground -= uint64(p.Segments())
	}
	if l.queued(queueOf(p)) == 0 {
		l.waiting &^= 1 << queueOf(p)
	}
}

// queued returns the packets in a class's queue, or in backgroundQueue.
func (l *counters) queued(queue packet.Class) uint64 {
	switch queue {
	case backgroundQueue:
		return l.inBackground
	case packet.BestEffort:
		return l.stats[queue].Queued - l.inBackground
	}
	return l.stats[queue].Queued
}

func (l *counters) dequeued(p *packet.Packet, at time.Duration) {
	if !p.Background {
		l.stats[p.Class].Waits.Add(at-p.Stamp, uint64(p.Segments()))
	}
	l.leftQueue(p)
	l.stats[p.Class].InFlight += uint64(p.Segments())
}

func (l *counters) duplicated(p *packet.Packet) {
	l.stats[p.Class].Duplicated++
	l.stats[p.Class].InFlight++
}

func (l *counters) corrupted(p *packet.Packet) { l.stats[p.Class].Corrupted++ }

func (l *counters) delivered(p *packet.Packet) {
	l.stats[p.Class].InFlight -= uint64(p.Segments())
	l.stats[p.Class].Sent.Add(p)
	if p.Background {
		l.stats[p.Class].Background.Add(p)
	}
}

// lost counts a drop on the line, after the packet has left its queue.
func (l *counters) lost(p *packet.Packet, cause packet.Cause) {
	l.stats[p.Class].InFlight -= uint64(p.Segments())
	l.discard(p, cause)
}

func (l *counters) Dropped(p *packet.Packet, cause packet.Cause) {
	l.leftQueue(p)
	l.pacer.dropped(p)
	l.discard(p, cause)
}

func (l *counters) discard(p *packet.Packet, cause packet.Cause) {
	if cause == packet.RedundantAck {
		l.stats[p.Class].RedundantAcks++
	} else {
		l.stats[p.Class].Drops[cause] += uint64(p.Segments())
	}
	if l.onDrop != nil {
		l.onDrop(p, cause)
	}
	p.Release()
}

func (l *counters) Congested(p *packet.Packet) { l.stats[p.Class].ECNMarks += uint64(p.Segments()) }

func (l *counters) Recoloured(p *packet.Packet) {
	if p.Colour() == packet.Green {
		l.stats[p.Class].Promoted++
	} else {
		l.stats[p.Class].Demoted++
	}
}
