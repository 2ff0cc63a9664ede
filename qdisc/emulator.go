package qdisc

import (
	"math/rand/v2"
	"time"

	"qrouter/packet"
)

// lineRecorder is told what a line does to packets.
type lineRecorder interface {
	// lost takes the packet over.
	lost(p *packet.Packet, cause packet.Cause)
	duplicated(p *packet.Packet)
	corrupted(p *packet.Packet)
	Congested(p *packet.Packet)
}

// emulator applies a Line to packets. It is given the Line with each, because the packets that share a rule's
// emulator can have different settings from other rules.
type emulator struct {
	inFlight
	recorder lineRecorder
	flows    flowSeeds
	// unused stands in for a flow's state while the Line has nothing random.
	unused impairmentState
	// lastInOrder has the Stamp of the latest packet whose jitter keeps the order. Packets with another extra
	// delay, which is the key, do not wait for it.
	lastInOrder map[time.Duration]time.Duration

	// rand draws from pcg, which is seeded for each packet.
	rand *rand.Rand
	pcg  rand.PCG
	// source gives ownSeed, for a Line that has no seed.
	source  *rand.Rand
	ownSeed uint64
}

func (e *emulator) init(recorder lineRecorder, source *rand.Rand) {
	e.recorder = recorder
	e.source = source
	e.rand = rand.New(&e.pcg)
	e.lastInOrder = map[time.Duration]time.Duration{}
}

func (e *emulator) seedOf(l *Line) uint64 {
	if l.Seed != 0 {
		return l.Seed
	}
	if e.ownSeed == 0 {
		e.ownSeed = e.source.Uint64()
	}
	return e.ownSeed
}

// number gives p its seed, as the next packet of its flow.
func (e *emulator) number(p *packet.Packet, l *Line) { p.Seed = e.flows.next(p, e.seedOf(l)) }

// useSlot follows a change of the Line's Slot.
func (e *emulator) useSlot(l *Line, now time.Duration) {
	if l.Slot != e.slots.Slot {
		e.setSlot(l.Slot, l.Netem.HeaderLen, e.seedOf(l), now)
	}
}

// send takes over a single segment that enters the line at that time. paced says that a shaper bounds how
// many packets can be in flight.
func (e *emulator) send(p *packet.Packet, l *Line, paced bool, at time.Duration) {
	bounded := paced && !l.Slot.isSet() && l.Netem.Rate == 0
	if !bounded && !e.hasRoom(p) {
		e.recorder.lost(p, packet.LinkFull)
		return
	}
	c := e.choicesFor(p, l)
	lost := e.loses(p, c)
	duplicated := c.duplicates()
	// netem duplicates first, so a loss takes only one of the two, and then passes the copy through its loss model again.
	isNetem := l.Netem.Limit > 0
	switch {
	case lost && (!duplicated || !isNetem):
		e.recorder.lost(p, packet.LinkLoss)
		return
	case duplicated && !lost:
		duplicate := p.Clone()
		e.recorder.duplicated(p)
		if isNetem && e.loses(duplicate, c) {
			e.recorder.lost(duplicate, packet.LinkLoss)
		} else {
			e.delay(duplicate, c, at)
		}
	}
	if c.corrupts() {
		e.recorder.corrupted(p)
		p.FlipBit(e.rand.Uint32())
	}
	e.delay(p, c, at)
}

func (e *emulator) choicesFor(p *packet.Packet, l *Line) choices {
	if !l.IsRandom() {
		return choices{l, &e.unused, e.rand}
	}
	if p.Seed == 0 { // no queue has come before, or the Line has changed since
		e.number(p, l)
	}
	e.pcg.Seed(p.Seed, mix(p.Seed, 0))
	return choices{l, &e.flows.flowOf(p).impairmentState, e.rand}
}

func (e *emulator) loses(p *packet.Packet, c choices) bool {
	lost := c.loses()
	if lost && c.line.ECN && p.MarkCongestion() {
		e.recorder.Congested(p)
		return false
	}
	return lost
}

// delay works out when p arrives, and holds it until then.
func (e *emulator) delay(p *packet.Packet, c choices, at time.Duration) {
	l := c.line
	if l.Netem.Limit > 0 || l.Slot.isSet() || l.Early > 0 {
		e.advance(at) // these depend on which packets have arrived by then
	}
	if l.Netem.Limit > 0 && e.numDelayed >= l.Netem.Limit {
		e.recorder.lost(p, packet.Overflow)
		return
	}
	if c.sendsEarly() {
		e.putAhead(p, at)
		return
	}
	extra := p.ExtraDelay
	if c.happens(l.Reorder) {
		extra += l.ReorderDelay
	}
	arrival := at + max(l.Delay+extra+c.jitter(), 0)
	switch {
	case l.Netem.Rate > 0 && e.numDelayed > 0:
		arrival = max(arrival, e.delayed.latest) + l.Netem.transmissionTime(p.Size())
	case l.Netem.Rate > 0:
		arrival += l.Netem.transmissionTime(p.Size())
	case l.Jitter > 0 && !l.JitterReorders:
		arrival = e.keepOrder(arrival, extra, at+l.Delay+extra+l.maxJitter())
	}
	e.put(p, arrival)
	if l.Slot.isSet() {
		e.release(at)
	}
}

// keepOrder returns an arrival that is not before the previous packet's. It does not wait for a packet that
// arrives after latestPossible, which must have been sent before the delay was shortened.
func (e *emulator) keepOrder(arrival, extra, latestPossible time.Duration) time.Duration {
	if e.packets == 0 {
		clear(e.lastInOrder)
	}
	previous := e.lastInOrder[extra]
	if previous <= latestPossible {
		arrival = max(arrival, previous)
	}
	e.lastInOrder[extra] = arrival
	return arrival
}
