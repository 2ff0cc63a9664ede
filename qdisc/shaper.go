package qdisc

import (
	"slices"
	"time"

	"qrouter/packet"
)

// Framing is how a DSL line packs bytes into cells or codewords.
type Framing uint8

// The framings.
const (
	Plain Framing = iota
	ATM           // ADSL: cells of 53 bytes carry 48, and the last is padded
	PTM           // VDSL2: 65 bytes carry 64
)

func (f Framing) String() string { return [...]string{"none", "atm", "ptm"}[f] }

// Shaper describes the link that the scheduler feeds. With neither a rate nor a
// trace it is unshaped.
type Shaper struct {
	Rate  Rate
	Trace Trace
	// Overhead is the bytes that the link adds to each IP packet. It is negative for header compression.
	Overhead int
	// MPU is the minimum packet unit: a packet that is shorter with its overhead is padded to it.
	MPU     int
	Framing Framing
	// CountDrops is for a shaper behind the real bottleneck, as on download, like CAKE's ingress mode. A
	// dropped packet has already used the bottleneck, so it takes link time here too.
	CountDrops bool
}

// Shaped reports whether packets take time on the link.
func (s *Shaper) Shaped() bool { return s.Rate != 0 || s.Trace != nil }

// MeanRate returns the rate or the trace's, or 0 if the link is unshaped.
func (s *Shaper) MeanRate() Rate {
	if s.Trace != nil {
		return s.Trace.MeanRate()
	}
	return s.Rate
}

// wireBytes returns what the link has to carry for p.
func (s *Shaper) wireBytes(p *packet.Packet) int {
	full := p.Segments() - 1 // of a GSO packet, only the last segment can be shorter
	n := full*s.padded(p.SegmentLen()) + s.padded(p.Size()-full*p.SegmentLen())
	switch s.Framing {
	case ATM:
		return (n + 47) / 48 * 53
	case PTM:
		return n + (n+63)/64
	}
	return n
}

// padded returns at least 1, so that no overhead lets packets pass without taking time.
func (s *Shaper) padded(ipLen int) int { return max(ipLen+s.Overhead, s.MPU, 1) }

// Trace lists, in order, the slots in which a link can send 1500 bytes, as in Netravali et al.,
// "Mahimahi: Accurate Record-and-Replay for HTTP". It repeats from its last time, which is above 0. A
// packet may use what the one before it left of a slot, but a slot that no packet waits for is lost.
type Trace []time.Duration

const bytesPerSlot = 1500

func (t Trace) period() time.Duration { return t[len(t)-1] }

// MeanRate returns the rate over one repetition.
func (t Trace) MeanRate() Rate {
	return Rate(8 * bytesPerSlot * float64(len(t)) / t.period().Seconds())
}

// pacer is the virtual clock of a link or a rate limit: it works out when each packet may be sent.
type pacer struct {
	Shaper
	free time.Duration // when the next packet can begin

	// droppedBytes is how many dropped bytes have not yet been charged to the link (see
	// Shaper.CountDrops).
	droppedBytes int

	// The position in a trace: when the trace began, when this repetition began, the current slot, and the
	// bytes used of that slot.
	origin, repetition time.Duration
	slot, used         int
}

// newPacer returns a pacer whose trace, if it has one, begins at origin.
func newPacer(s Shaper, origin time.Duration) pacer {
	p := pacer{Shaper: s}
	if s.Trace != nil {
		p.origin = origin
		p.repetition = origin
		p.free = origin + s.Trace[0]
	}
	return p
}

// reconfigure switches to another link. A trace that is the same continues, and a new one begins now.
func (p *pacer) reconfigure(s Shaper, now time.Duration) {
	old := *p
	origin := now
	if slices.Equal(s.Trace, old.Trace) {
		origin = old.origin
	}
	*p = newPacer(s, origin)
	if s.CountDrops {
		p.droppedBytes = min(old.droppedBytes, p.maxDroppedBytes())
	}
	// A packet that is being sent at the old rate may finish, but a very slow one must not block the new link.
	p.idleUntil(max(now, min(old.free, now+maxCatchUp)))
}

// maxCatchUp bounds the link time that is made up for when the caller is late.
// Without any, each late call would cost rate; without a bound, a stall would end in a flood.
const maxCatchUp = 20 * time.Millisecond

// ready reports whether a packet that has been waiting can begin by now. It then begins at p.free.
func (p *pacer) ready(now time.Duration) bool {
	p.idleUntil(now - maxCatchUp)
	return p.free <= now
}

// idleUntil lets the link's time before t go unused.
func (p *pacer) idleUntil(t time.Duration) {
	if t <= p.free {
		return
	}
	p.free = t
	if p.Trace != nil {
		p.repetition = t - 1 - (t-1-p.origin)%p.Trace.period()
		p.slot, _ = slices.BinarySearch(p.Trace, t-p.repetition)
		p.free = p.repetition + p.Trace[p.slot]
		p.used = 0
	}
}

// maxDropTime caps the link time that drops can accumulate. It bounds how long a flood slows the link
// after it has ended.
const maxDropTime = 20 * time.Millisecond

func (p *pacer) maxDroppedBytes() int {
	return int(min(max(p.MeanRate().Bytes(maxDropTime), 4*bytesPerSlot), 1<<30))
}

func (p *pacer) dropped(pkt *packet.Packet) {
	if p.CountDrops {
		p.droppedBytes = min(p.droppedBytes+p.wireBytes(pkt), p.maxDroppedBytes())
	}
}

// chargeDrops takes link time for dropped bytes, after a packet of sent bytes. It takes at most half
// as much as that packet, so no flood can slow the link to less than two thirds.
func (p *pacer) chargeDrops(sent int) (charged int) {
	charged = min(p.droppedBytes, sent/2)
	if charged > 0 {
		p.droppedBytes -= charged
		p.send(charged)
	}
	return charged
}

// send takes the link for the bytes, and returns when they leave.
func (p *pacer) send(bytes int) (leaves time.Duration) {
	leaves = p.free
	if p.Trace == nil {
		if p.Rate != 0 {
			p.free += p.Rate.Time(bytes)
		}
		return leaves
	}
	p.used += bytes
	for ; p.used >= bytesPerSlot; p.used -= bytesPerSlot {
		leaves = p.free
		p.slot++
		if p.slot == len(p.Trace) {
			p.slot = 0
			p.repetition += p.Trace.period()
		}
		p.free = p.repetition + p.Trace[p.slot]
	}
	if p.used > 0 {
		return p.free
	}
	return leaves
}
