package packet

import (
	"bytes"
	"encoding/binary"
	"math"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// Joiner puts neighbouring segments of one super-packet together again when
// they leave at the same moment: one write then does the work of many.
type Joiner struct {
	held  *Packet // a lone packet, or whole
	whole *Packet
	last  cut
}

// maxSegments is the most that Linux takes in a super-packet of UDP.
const maxSegments = 64

// NewJoiner returns a Joiner that holds nothing.
func NewJoiner() *Joiner { return &Joiner{whole: New(MaxLen)} }

// Add takes p over if nothing is held, or if p continues what is.
func (j *Joiner) Add(p *Packet) bool {
	if j.held == nil {
		j.held, j.last = p, p.cut
		return true
	}
	if p.cut.serial == 0 || p.cut.serial != j.last.serial || p.cut.index != j.last.index+1 ||
		p.trafficClass() != j.held.trafficClass() || !j.fits(p) {
		return false
	}
	j.append(p)
	return true
}

// Merge follows an Add that has failed. It also takes over a packet of TCP or UDP that came by itself, as a network
// card's receive offload does: if cutting the result up gives the same packets again, but for the IDs of those with DF.
func (j *Joiner) Merge(p *Packet) bool {
	h := j.held
	if h == nil || h.segments > 1 && h != j.whole || !p.mergeable() || !h.mergeable() || !j.fits(p) || !h.continuedBy(p) || p.segments > 1 || h.segments >= maxSegments {
		return false
	}
	if !p.checksumIsKnownGood() || !h.checksumIsKnownGood() {
		return false
	}
	j.append(p)
	return true
}

// Keep copies a lone packet that is only on loan, and reports whether what is held is worth keeping for more.
func (j *Joiner) Keep() bool {
	h := j.held
	if h == nil || !h.mergeable() || h.segments > 1 && h != j.whole {
		return false
	}
	j.own()
	return true
}

func (j *Joiner) own() {
	if j.held != j.whole {
		j.whole.copyFrom(j.held, len(j.held.data))
		j.held.Release()
		j.held = j.whole
	}
}

// fits reports whether p can follow the segments that are held: only the last may be short.
func (j *Joiner) fits(p *Packet) bool {
	h, size := j.held, j.held.segmentSize
	if h.segments == 1 {
		size = len(h.Payload())
	}
	return len(p.Payload()) <= size && len(h.Payload()) == h.segments*size && len(h.data)+len(p.Payload()) <= math.MaxUint16
}

func (j *Joiner) append(p *Packet) {
	j.own()
	whole := j.whole
	if whole.segments == 1 {
		if whole.segmentSize = len(whole.Payload()); !whole.partial {
			whole.restartChecksum()
		}
	}
	whole.data = append(whole.data, p.Payload()...)
	whole.segments++
	if p.proto == TCP {
		tcp := whole.TCP()
		tcp.SetFlags(uint8(tcp.Flags() | p.TCP().Flags()&lastSegmentFlags))
	}
	j.last = p.cut
	p.Release()
}

// Take returns what is held, or nil. The caller releases it before the next Add.
func (j *Joiner) Take() *Packet {
	p := j.held
	if p == j.whole && p.segments > 1 {
		p.resized()
	}
	j.held = nil
	return p
}

// mergeable holds for data of TCP or UDP behind a plain IP header.
func (p *Packet) mergeable() bool {
	plainLen := header.IPv4MinimumSize
	if p.isIPv6 {
		plainLen = header.IPv6MinimumSize
	}
	return p.hasPorts() && p.transportAt == plainLen && len(p.data) > p.payloadAt
}

func (p *Packet) continuedBy(next *Packet) bool {
	a, b, at := p.data, next.data, p.transportAt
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

// checksumIsKnownGood keeps a damaged packet from getting a new checksum, and a datagram without one from getting any.
func (p *Packet) checksumIsKnownGood() bool {
	return p.partial || binary.BigEndian.Uint16(p.transport()[p.checksumAt():]) != 0 && checksum.Checksum(p.transport(), p.pseudoHeaderSum(p.proto)) == 0xffff
}
