package packet

import (
	"bytes"
	"encoding/binary"
	"math"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// GRO coalesces consecutive segments of a flow that leave at the same moment into one GSO packet, like
// the kernel's generic receive offload. One write then does the work of many.
type GRO struct {
	held   *Packet // a single packet, or merged
	merged *Packet
	last   gsoOrigin
}

// maxSegments is the most that Linux accepts in a UDP GSO packet.
const maxSegments = 64

// NewGRO returns a GRO that holds nothing.
func NewGRO() *GRO { return &GRO{merged: New(MaxLen)} }

// Add takes p over if nothing is held, or if p is the next segment of the same original GSO packet. It
// reports whether it did.
func (g *GRO) Add(p *Packet) bool {
	if g.held == nil {
		g.held = p
		g.last = p.origin
		return true
	}
	if p.origin.serial == 0 || p.origin.serial != g.last.serial || p.origin.index != g.last.index+1 ||
		p.trafficClass() != g.held.trafficClass() || !g.fits(p) {
		return false
	}
	g.append(p)
	return true
}

// Merge is for a packet that Add has refused. It also takes over TCP or UDP that arrived singly,
// provided that segmenting the result gives the same packets again. Only the IP IDs of packets with DF
// may differ.
func (g *GRO) Merge(p *Packet) bool {
	h := g.held
	if h == nil || h.segments > 1 && h != g.merged || !p.mergeable() || !h.mergeable() || !g.fits(p) || !h.continuedBy(p) || p.segments > 1 || h.segments >= maxSegments {
		return false
	}
	if !p.checksumIsKnownGood() || !h.checksumIsKnownGood() {
		return false
	}
	g.append(p)
	return true
}

// Keep reports whether more packets could be merged with what is held. If so it makes its own copy,
// since the held packet may be in the caller's read buffer.
func (g *GRO) Keep() bool {
	h := g.held
	if h == nil || !h.mergeable() || h.segments > 1 && h != g.merged {
		return false
	}
	g.copyHeld()
	return true
}

func (g *GRO) copyHeld() {
	if g.held != g.merged {
		g.merged.copyFrom(g.held, len(g.held.data))
		g.held.Release()
		g.held = g.merged
	}
}

// fits reports whether p can follow the segments that are held: only the last may be short.
func (g *GRO) fits(p *Packet) bool {
	h := g.held
	size := g.held.segmentSize
	if h.segments == 1 {
		size = len(h.Payload())
	}
	return len(p.Payload()) <= size && len(h.Payload()) == h.segments*size && len(h.data)+len(p.Payload()) <= math.MaxUint16
}

func (g *GRO) append(p *Packet) {
	g.copyHeld()
	whole := g.merged
	if whole.segments == 1 {
		whole.segmentSize = len(whole.Payload())
		if !whole.partial {
			whole.restartChecksum()
		}
	}
	whole.data = append(whole.data, p.Payload()...)
	whole.segments++
	if p.proto == TCP {
		tcp := whole.TCP()
		tcp.SetFlags(uint8(tcp.Flags() | p.TCP().Flags()&lastSegmentFlags))
	}
	g.last = p.origin
	p.Release()
}

// Take returns what is held, or nil. The caller releases it before the next Add.
func (g *GRO) Take() *Packet {
	p := g.held
	if p == g.merged && p.segments > 1 {
		p.updateLengths()
	}
	g.held = nil
	return p
}

// mergeable reports whether p is TCP or UDP with a payload, and has no IP options or extension
// headers.
func (p *Packet) mergeable() bool {
	plainLen := header.IPv4MinimumSize
	if p.isIPv6 {
		plainLen = header.IPv6MinimumSize
	}
	return p.hasPorts() && p.transportAt == plainLen && len(p.data) > p.payloadAt
}

func (p *Packet) continuedBy(next *Packet) bool {
	a := p.data
	b := next.data
	at := p.transportAt
	same := func(from, to int) bool { return bytes.Equal(a[from:to], b[from:to]) }
	if p.Egress != next.Egress || p.payloadAt != next.payloadAt || p.transportAt != next.transportAt || !same(at, at+4) {
		return false
	}
	if p.isIPv6 && (!same(0, 4) || !same(6, at)) {
		return false
	}
	if !p.isIPv6 && (!same(0, 2) || !same(6, ipv4ChecksumAt) || !same(ipv4AddressesAt, at) ||
		p.ipv4().Flags()&header.IPv4FlagDontFragment == 0 && next.ipv4().ID() != p.ipv4().ID()+uint16(p.segments)) {
		return false
	}
	if p.proto == UDP {
		hasNoPadding := func(q *Packet) bool {
			return q.segments > 1 || int(header.UDP(q.transport()).Length()) == len(q.transport())
		}
		return hasNoPadding(p) && hasNoPadding(next) && !next.Dst().Addr().IsMulticast()
	}
	const ackAt, flagsAt, windowAt, urgentAt = 8, 13, 14, 18
	return p.TCP().Flags() == header.TCPFlagAck && next.TCP().Flags()&^header.TCPFlagPsh == header.TCPFlagAck &&
		next.TCP().SequenceNumber() == p.TCP().SequenceNumber()+uint32(len(p.Payload())) &&
		same(at+ackAt, at+flagsAt) && same(at+windowAt, at+header.TCPChecksumOffset) && same(at+urgentAt, p.payloadAt)
}

// checksumIsKnownGood is checked before a merge, which recomputes the checksum. That must neither
// repair a damaged packet nor give a checksum to a datagram that has none.
func (p *Packet) checksumIsKnownGood() bool {
	return p.partial || binary.BigEndian.Uint16(p.transport()[p.checksumAt():]) != 0 && checksum.Checksum(p.transport(), p.pseudoHeaderSum(p.proto)) == 0xffff
}
