package packet

import "gvisor.dev/gvisor/pkg/tcpip/header"

// gsoOrigin records which GSO packet a segment came from, so that GRO can undo the split without
// comparing headers.
type gsoOrigin struct {
	serial uint64 // of the GSO packet; 0 if there was none
	index  int
}

// Splitter copies segments out of packets.
type Splitter struct {
	Pool   *Pool
	serial uint64
}

// Split passes on copies of the packets that p becomes on a link with that MTU: its segments,
// fragmented if need be. p must fit the link (see Fits), and the pool must hold its segments.
func (s *Splitter) Split(p *Packet, mtu int, each func(*Packet)) {
	inFragments := p.LeavesInFragments(mtu)
	if inFragments && p.segments == 1 {
		s.fragments(p, mtu, each)
		return
	}
	for i := range p.segments {
		segment := s.Segment(p, i)
		switch {
		case inFragments && segment.LeavesInFragments(mtu):
			s.fragments(segment, mtu, each)
			segment.Release()
		default:
			each(segment)
		}
	}
}

// Segment returns a copy of p's i-th segment, as the sender would have built it
// without offloads. Segments must be taken in order, and fit the pool's packets.
func (s *Splitter) Segment(p *Packet, i int) *Packet {
	if p.segments == 1 {
		out := s.Pool.Get(len(p.data))
		out.copyFrom(p, len(p.data))
		return out
	}
	if i == 0 {
		s.serial++
	}
	out := p.copySegments(s.Pool, i, 1)
	out.origin = gsoOrigin{serial: s.serial, index: i}
	return out
}

// copySegments returns a copy of some segments of a GSO packet, from the i-th on.
func (p *Packet) copySegments(pool *Pool, i, count int) *Packet {
	payload := p.data[p.payloadAt+i*p.segmentSize:]
	out := pool.Get(p.payloadAt + count*p.segmentSize)
	out.copyFrom(p, p.payloadAt)
	out.data = append(out.data, payload[:min(len(payload), count*p.segmentSize)]...)
	out.segments = count
	if count == 1 {
		out.segmentSize = 0
	}
	if !p.isIPv6 {
		out.ipv4().SetID(p.ipv4().ID() + uint16(i))
	}
	if p.proto == TCP {
		tcp := out.TCP()
		tcp.SetSequenceNumber(tcp.SequenceNumber() + uint32(i*p.segmentSize))
		flags := tcp.Flags()
		if i > 0 {
			flags &^= header.TCPFlagCwr
		}
		if i+count < p.segments {
			flags &^= lastSegmentFlags
		}
		tcp.SetFlags(uint8(flags))
	}
	out.updateLengths()
	return out
}

const lastSegmentFlags = header.TCPFlagFin | header.TCPFlagPsh

// copyFrom makes p the first n bytes of from.
func (p *Packet) copyFrom(from *Packet, n int) {
	p.Flow = from.Flow
	p.Treatment = from.Treatment
	p.Egress = from.Egress
	p.RTT = from.RTT
	p.Timer = from.Timer
	p.Seed = from.Seed
	p.host = from.host
	p.layout = from.layout
	p.origin = gsoOrigin{}
	p.data = p.buf[Headroom : Headroom+n]
	copy(p.data, from.data)
}

// updateLengths brings the headers of a TCP or UDP packet in line with its length.
func (p *Packet) updateLengths() {
	before := uint16(p.lengthField() - p.transportAt)
	after := uint16(len(p.transport()))
	p.writeLength()
	if p.proto == UDP {
		header.UDP(p.transport()).SetLength(after)
	}
	p.adjustTransportChecksum(checksumDelta(^before)+checksumDelta(after), 0)
}
