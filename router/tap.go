package router

import (
	"slices"
	"time"

	"qrouter/packet"
)

// A CapturedPacket is a packet that was read, written or dropped.
type CapturedPacket struct {
	At time.Time
	// Side is where it was read or written, or for a drop where it came from or was to go.
	Side     int
	Outbound bool
	Cause    packet.Cause
	// Data is the start of the packet, which has Len bytes.
	Data []byte
	Len  int
}

// A Tap captures packets into a buffer of fixed size. When that is full it only counts them, so a slow
// reader never holds the router up.
type Tap struct {
	router    *Router
	snapLen   int
	dropsOnly bool
	filling   tapBuffer
	spare     tapBuffer
	missed    uint64
}

type tapBuffer struct {
	packets []CapturedPacket
	data    []byte
}

// What a Tap holds between two calls of Take.
const (
	tapPackets = 4096
	tapBytes   = 1 << 20
)

// Tap begins to collect up to snapLen bytes of each packet, or of each dropped one.
func (r *Router) Tap(snapLen int, dropsOnly bool) *Tap {
	newBuffer := func() tapBuffer { return tapBuffer{make([]CapturedPacket, 0, tapPackets), make([]byte, 0, tapBytes)} }
	t := &Tap{router: r, snapLen: snapLen, dropsOnly: dropsOnly, filling: newBuffer(), spare: newBuffer()}
	r.do(func(time.Duration) { r.taps = append(r.taps, t) })
	return t
}

// Take returns the captured packets, which are valid until the next call, and the total number missed.
func (t *Tap) Take() (packets []CapturedPacket, missed uint64) {
	t.router.do(func(time.Duration) {
		emptied := tapBuffer{t.spare.packets[:0], t.spare.data[:0]}
		t.spare = t.filling
		t.filling = emptied
		missed = t.missed
	})
	return t.spare.packets, missed
}

// Close ends the capture.
func (t *Tap) Close() {
	r := t.router
	r.do(func(time.Duration) { r.taps = slices.DeleteFunc(r.taps, func(other *Tap) bool { return other == t }) })
}

func (r *Router) capture(p *packet.Packet, side int, outbound bool, cause packet.Cause) {
	for _, t := range r.taps {
		t.add(p.Bytes(), side, outbound, cause)
	}
}

func (t *Tap) add(whole []byte, side int, outbound bool, cause packet.Cause) {
	b := &t.filling
	data := whole[:min(len(whole), t.snapLen)]
	switch {
	case t.dropsOnly && cause == packet.Accepted:
	case len(b.packets) == cap(b.packets) || len(b.data)+len(data) > cap(b.data):
		t.missed++
	default:
		b.data = append(b.data, data...)
		b.packets = append(b.packets, CapturedPacket{
			At:       time.Now(),
			Side:     side,
			Outbound: outbound,
			Cause:    cause,
			Data:     b.data[len(b.data)-len(data):],
			Len:      len(whole),
		})
	}
}
