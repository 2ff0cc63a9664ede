package packet

import (
	"encoding/binary"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"
)

// IsPlainAck reports whether a packet, which must not be a fragment, is a pure ACK: no data, no other
// flag, no CE mark, and no option but timestamps. SACK in particular excludes it.
func (p *Packet) IsPlainAck() bool {
	if p.proto != TCP || len(p.data) != p.payloadAt || p.trafficClass()&ecnBits == ecnBits {
		return false
	}
	const flagsAt, allFlags = 12, 0x0fff // with those of accurate ECN, and the reserved ones
	tcp := p.TCP()
	options := p.data[p.transportAt+header.TCPMinimumSize:] // not by the data offset, which a rule may have corrupted
	onlyTimestamps := len(options) == 12 && [4]byte(options) == timestampsHead
	return binary.BigEndian.Uint16(tcp[flagsAt:])&allFlags == uint16(header.TCPFlagAck) && (len(options) == 0 || onlyTimestamps)
}

// Supersedes reports whether the pure ACK p makes an earlier packet of the same length redundant. It
// must acknowledge more, since a duplicate ACK signals a loss (RFC 3449, section 5.2.1).
func (p *Packet) Supersedes(earlier *Packet) bool {
	return p.Flow == earlier.Flow && len(p.data) == len(earlier.data) && earlier.IsPlainAck() &&
		p.TCP().SequenceNumber() == earlier.TCP().SequenceNumber() &&
		seqnum.Value(earlier.TCP().AckNumber()).LessThan(seqnum.Value(p.TCP().AckNumber()))
}

// Timestamps returns the values of a TCP segment's timestamps option, if that comes first, after the
// padding that RFC 7323 recommends in appendix A. All common stacks put it there, except in a SYN.
func (p *Packet) Timestamps() (value, echoed uint32, ok bool) {
	options := p.TCP().Options()
	if len(options) < 12 || [4]byte(options) != timestampsHead {
		return 0, 0, false
	}
	return binary.BigEndian.Uint32(options[4:]), binary.BigEndian.Uint32(options[8:]), true
}

var timestampsHead = [4]byte{header.TCPOptionNOP, header.TCPOptionNOP, header.TCPOptionTS, header.TCPOptionTSLength}
