package qdisc

import (
	"math/rand/v2"
	"time"

	"qrouter/internal/structure/fair"
	"qrouter/packet"
)

// maxUnshapedInFlight bounds the packets in flight where no shaper's rate does.
const maxUnshapedInFlight = 1 << 19

// inFlight holds a line's packets until their Stamp, and then until a slot takes them. The zero value is empty.
type inFlight struct {
	// delayed has the packets that netem's limit counts, and numDelayed is their number.
	delayed    timeQueue
	numDelayed int
	// arrived has those that have left delayed, or were never in it, and wait to be taken.
	arrived packet.List
	packets int
	// byHost counts the packets by the last byte of their host's identity, so that one host cannot fill an
	// unshaped line.
	byHost [256]int32
	slots  slots
}

// slots is the state of a Slot.
type slots struct {
	Slot
	// next is when the current slot begins, and packets and bytes are what it has carried.
	next           time.Duration
	packets, bytes int
	headerLen      int
	pcg            rand.PCG
}

func (s *slots) renew(now time.Duration) {
	random := float64(s.pcg.Uint64()>>11) / (1 << 53)
	s.next = now + max(s.Interval+s.Distribution.deviation(s.Jitter, random), 0)
	s.packets = 0
	s.bytes = 0
}

// carry counts a packet, and reports whether that has filled the slot.
func (s *slots) carry(p *packet.Packet) (full bool) {
	s.packets++
	s.bytes += p.Size() + s.headerLen
	return s.Packets > 0 && s.packets >= s.Packets || s.Bytes > 0 && s.bytes >= s.Bytes
}

func (f *inFlight) setSlot(slot Slot, headerLen int, seed uint64, now time.Duration) {
	f.advance(now)
	f.slots = slots{Slot: slot, headerLen: headerLen}
	f.slots.pcg.Seed(seed, mix(seed, 0))
	if slot.isSet() {
		f.slots.renew(now)
	}
}

func (f *inFlight) countOf(p *packet.Packet) *int32 { return &f.byHost[p.Host().As16()[15]] }

func (f *inFlight) hasRoom(p *packet.Packet) bool {
	return f.packets < maxUnshapedInFlight/2 || fair.MayTake(int(*f.countOf(p)), maxUnshapedInFlight-f.packets)
}

// put holds p until that time.
func (f *inFlight) put(p *packet.Packet, until time.Duration) {
	p.Stamp = until
	f.delayed.push(p)
	f.numDelayed++
	f.packets++
	*f.countOf(p)++
}

// putAhead lets p pass all packets that are still delayed.
func (f *inFlight) putAhead(p *packet.Packet, now time.Duration) {
	p.Stamp = now
	f.arrived.Push(p)
	f.packets++
	*f.countOf(p)++
}

// nextRelease returns when a delayed packet may next arrive, or never.
func (f *inFlight) nextRelease() time.Duration { return max(f.delayed.due(), f.slots.next) }

// advance lets the packets arrive that do so by now.
func (f *inFlight) advance(now time.Duration) {
	for at := f.nextRelease(); at <= now && at != never; at = f.nextRelease() {
		f.release(at)
	}
}

// release is the kernel's netem_dequeue, which runs when a packet is due and when one has been added. The
// wait for a slot begins at such a moment, so the mean delay depends on both.
func (f *inFlight) release(now time.Duration) {
	for p := f.delayed.front(); p != nil; p = f.delayed.front() {
		if f.slots.isSet() && f.slots.next < p.Stamp {
			f.slots.renew(now)
		}
		if max(p.Stamp, f.slots.next) > now {
			return
		}
		f.delayed.pop()
		f.numDelayed--
		p.Stamp = now
		f.arrived.Push(p)
		if f.slots.isSet() && f.slots.carry(p) {
			f.slots.renew(now)
		}
	}
}

// due returns when take is next worth calling, or never.
func (f *inFlight) due() time.Duration {
	if p := f.arrived.Front(); p != nil {
		return p.Stamp
	}
	return f.nextRelease()
}

// take returns the earliest packet that has arrived by now, or nil. With never, no packet waits any longer.
func (f *inFlight) take(now time.Duration) *packet.Packet {
	if f.slots.isSet() && now != never {
		f.advance(now)
	}
	if f.packets == 0 || f.due() > now {
		return nil
	}
	p := f.arrived.Pop()
	if p == nil {
		p = f.delayed.pop()
		f.numDelayed--
	}
	f.packets--
	*f.countOf(p)--
	return p
}
