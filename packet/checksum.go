package packet

import (
	"encoding/binary"
	"math/bits"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
)

// checksumDelta is the one's-complement difference between the new and the old contents of some 16-bit
// words (RFC 1624, equation 3). Deltas can be added with +.
type checksumDelta uint64

// replace16 overwrites the start of field, and returns the difference.
func replace16(field []byte, with uint16) checksumDelta {
	old := binary.BigEndian.Uint16(field)
	binary.BigEndian.PutUint16(field, with)
	return checksumDelta(^old) + checksumDelta(with)
}

func replace32(field []byte, with uint32) checksumDelta {
	old := binary.BigEndian.Uint32(field)
	binary.BigEndian.PutUint32(field, with)
	return checksumDelta(^old) + checksumDelta(with)
}

// fold adds up the four words of a sum, with their carries.
func fold(sum uint64) uint16 {
	half := uint32((sum + bits.RotateLeft64(sum, 32)) >> 32)
	return uint16((half + bits.RotateLeft32(half, 16)) >> 16)
}

// applyTo corrects a finished checksum.
func (c checksumDelta) applyTo(field []byte) {
	binary.BigEndian.PutUint16(field, ^fold(uint64(^binary.BigEndian.Uint16(field))+uint64(c)))
}

// adjustTransportChecksum updates the checksum for a change to the pseudo-header and one to the
// transport header.
func (p *Packet) adjustTransportChecksum(pseudoHeader, transport checksumDelta) {
	at := p.checksumAt()
	if at == 0 || p.transportAt+at+checksum.Size > len(p.data) { // a quote may end before it
		return
	}
	field := p.data[p.transportAt+at:][:checksum.Size]
	sum := binary.BigEndian.Uint16(field)
	switch {
	case p.partial:
		checksum.Put(field, fold(uint64(sum)+uint64(pseudoHeader)))
	case p.proto == ICMP:
		transport.applyTo(field)
	case p.proto == TCP:
		(pseudoHeader + transport).applyTo(field)
	case sum != 0: // RFC 768: a UDP checksum of zero means none
		(pseudoHeader + transport).applyTo(field)
		avoidZero(field)
	}
}

func (p *Packet) pseudoHeaderSum(proto Proto) uint16 {
	sum := checksum.Combine(uint16(proto), uint16(len(p.transport())))
	return checksum.Checksum(p.addressField(destination), checksum.Checksum(p.addressField(source), sum))
}

// restartChecksum leaves the sum of the pseudo-header in the checksum field.
func (p *Packet) restartChecksum() {
	checksum.Put(p.transport()[p.checksumAt():], p.pseudoHeaderSum(p.proto))
	p.partial = true
}

// FinishChecksum sums a single segment whose checksum the kernel left undone.
func (p *Packet) FinishChecksum() {
	if p.partial {
		finishChecksum(p.transport(), p.checksumAt())
		p.partial = false
	}
}

func finishChecksum(covered []byte, at int) {
	checksum.Put(covered[at:], ^checksum.Checksum(covered, 0))
	avoidZero(covered[at:])
}

// avoidZero writes the other one's-complement zero, as UDP must.
func avoidZero(field []byte) {
	if binary.BigEndian.Uint16(field) == 0 {
		checksum.Put(field, 0xffff)
	}
}

// Intact reports whether the transport checksum is right, or was left undone
// by a sender on this machine.
func (p *Packet) Intact() bool {
	at := p.checksumAt()
	switch {
	case p.partial, at == 0, p.proto == UDP && !p.isIPv6 && binary.BigEndian.Uint16(p.transport()[at:]) == 0:
		return true
	case p.proto == ICMP:
		return p.icmpSum() == 0xffff
	}
	return checksum.Checksum(p.transport(), p.pseudoHeaderSum(p.proto)) == 0xffff
}
