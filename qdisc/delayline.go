package qdisc

import (
	"math/rand/v2"
	"time"

	"qrouter/packet"
)

// A DelayLine impairs some of the traffic, as a Pipeline's Line does all of it.
type DelayLine struct {
	emulator emulator
	counts   delayLineCounts
}

// NewDelayLine returns an empty line. drop takes over each packet that is lost, as LinkLoss, Overflow or LinkFull. It and rng may be nil.
func NewDelayLine(rng *rand.Rand, drop func(*packet.Packet, packet.Cause)) *DelayLine {
	if drop == nil {
		drop = noop{}.Dropped
	}
	l := &DelayLine{counts: delayLineCounts{drop: drop}}
	l.emulator.init(&l.counts, Env{Rand: rng}.WithDefaults().Rand)
	return l
}

// Enqueue takes over a single segment from a pool, and applies the settings and the packet's ExtraDelay to it. It
// returns how many duplicates it has made.
func (l *DelayLine) Enqueue(p *packet.Packet, settings *Line, now time.Duration) (duplicates int) {
	l.counts.duplicates = 0
	p.Seed = 0
	l.emulator.useSlot(settings, now)
	l.emulator.send(p, settings, false, now)
	return l.counts.duplicates
}

// Dequeue returns the next packet that has reached the far end, or nil.
func (l *DelayLine) Dequeue(now time.Duration) *packet.Packet { return l.emulator.take(now) }

// DequeueEarly returns the next packet without waiting for its time, or nil if there is none.
func (l *DelayLine) DequeueEarly() *packet.Packet { return l.emulator.take(never) }

// Due returns when Dequeue is next worth calling, if any packet is on its way.
func (l *DelayLine) Due() (at time.Duration, pending bool) { return l.emulator.due(), l.Len() > 0 }

// Len returns the number of packets on the line.
func (l *DelayLine) Len() int { return l.emulator.packets }

// delayLineCounts is the lineRecorder of a DelayLine.
type delayLineCounts struct {
	duplicates int
	drop       func(*packet.Packet, packet.Cause)
}

func (c *delayLineCounts) lost(p *packet.Packet, cause packet.Cause) { c.drop(p, cause) }
func (c *delayLineCounts) duplicated(*packet.Packet)                 { c.duplicates++ }
func (*delayLineCounts) corrupted(*packet.Packet)                    {}
func (*delayLineCounts) Congested(*packet.Packet)                    {}
