// Package testpacket builds and checks packets for tests. It shares no header
// or checksum code with the packages under test.
//
// It may import packet.
package testpacket

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/packet"
)

// Spec describes a packet. Zero values give a UDP datagram with a TTL of 64
// from 10.0.0.2:1000 to 203.0.113.9:2000. The addresses decide the IP version.
type Spec struct {
	Proto    packet.Proto
	Src, Dst string // address and port; an echo identifier is the requester's port
	DSCP     packet.DSCP
	ECN      uint8
	TTL      uint8
	ID       uint16
	DF       bool
	// Options are IPv4 options in a multiple of four bytes, or the body of an
	// IPv6 destination options header in six bytes more than a multiple of eight.
	Options []byte
	Len     int // total length, reached by padding the payload
	Payload []byte

	Flags      header.TCPFlags
	Seq, Ack   uint32
	TCPOptions []byte
	Reply      bool   // an echo reply, not a request
	Quote      []byte // makes it a "port unreachable" about these bytes

	Partial     bool // leave the transport checksum undone
	SegmentSize int  // make it a GSO packet; implies Partial
}

var be = binary.BigEndian

const (
	icmpv6             = 58
	destinationOptions = 60
	fragmentHeader     = 44
)

// Bytes returns the packet as a device would read it.
func (s Spec) Bytes() ([]byte, packet.Offload) {
	s.Proto = cmp.Or(s.Proto, packet.UDP)
	if s.Quote != nil {
		s.Proto = packet.ICMP
		s.Payload = s.Quote
	}
	src := netip.MustParseAddrPort(cmp.Or(s.Src, "10.0.0.2:1000"))
	dst := netip.MustParseAddrPort(cmp.Or(s.Dst, "203.0.113.9:2000"))

	b := s.ipHeader(src.Addr(), dst.Addr())
	start := len(b)
	b = append(append(b, s.transportHeader(src, dst)...), s.Payload...)
	for len(b) < s.Len {
		b = append(b, byte((len(b)-start)%251))
	}
	seal(b)
	if s.Proto == packet.UDP {
		be.PutUint16(b[start+4:], uint16(len(b)-start))
	}

	at, known := checksumAt[s.Proto]
	switch {
	case !known:
	case s.Partial || s.SegmentSize > 0:
		be.PutUint16(b[start+at:], sum(pseudoHeader(b)))
		return b, packet.Offload{SegmentSize: s.SegmentSize, ChecksumStart: start, ChecksumOffset: at}
	default:
		be.PutUint16(b[start+at:], cmp.Or(^sum(append(pseudoHeader(b), b[start:]...)), 0xffff))
	}
	return b, packet.Offload{}
}

// Raw is Bytes for a packet without offloads.
func (s Spec) Raw() []byte {
	b, _ := s.Bytes()
	return b
}

func (s Spec) ipHeader(src, dst netip.Addr) []byte {
	tos := byte(s.DSCP)<<2 | s.ECN
	ttl := cmp.Or(s.TTL, 64)
	proto := byte(s.Proto)
	addresses := append(src.AsSlice(), dst.AsSlice()...)
	if src.Is4() {
		b := []byte{0x45 + byte(len(s.Options)/4), tos, 0, 0, byte(s.ID >> 8), byte(s.ID), 0, 0, ttl, proto, 0, 0}
		if s.DF {
			b[6] = 0x40
		}
		return append(append(b, addresses...), s.Options...)
	}
	if s.Proto == packet.ICMP {
		proto = icmpv6
	}
	b := append([]byte{0x60 | tos>>4, tos<<4 | 0xa, 0xbc, 0xde, 0, 0, proto, ttl}, addresses...)
	if len(s.Options) > 0 {
		b[6] = destinationOptions
		b = append(append(b, proto, byte(len(s.Options)/8)), s.Options...)
	}
	return b
}

func (s Spec) transportHeader(src, dst netip.AddrPort) []byte {
	ports := be.AppendUint16(be.AppendUint16(nil, src.Port()), dst.Port())
	request := byte(8)
	reply := byte(0)
	unreachable := []byte{3, 3}
	if src.Addr().Is6() {
		request = 128
		reply = 129
		unreachable = []byte{1, 4}
	}
	switch {
	case s.Proto == packet.TCP:
		b := be.AppendUint32(be.AppendUint32(ports, s.Seq), s.Ack)
		return append(append(b, byte(5+len(s.TCPOptions)/4)<<4, byte(s.Flags), 4, 0, 0, 0, 0, 0), s.TCPOptions...)
	case s.Proto == packet.UDP:
		return append(ports, 0, 0, 0, 0)
	case s.Proto != packet.ICMP:
		return nil
	case s.Quote != nil:
		return append(unreachable, 0, 0, 0, 0, 0, 0)
	case s.Reply:
		return []byte{reply, 0, 0, 0, ports[2], ports[3], 0, 1}
	}
	return []byte{request, 0, 0, 0, ports[0], ports[1], 0, 1}
}

// Fragments returns the packet in fragments that carry size bytes each, a multiple of eight.
func (s Spec) Fragments(size int) (fragments [][]byte) {
	whole := s.Raw()
	start, _ := transportOf(whole)
	if isIPv6(whole) {
		start = 40
	}
	for offset := 0; start+offset < len(whole); offset += size {
		end := min(start+offset+size, len(whole))
		more := uint16(0)
		if end < len(whole) {
			more = 1
		}
		b := append([]byte(nil), whole[:start]...)
		if isIPv6(b) {
			b = be.AppendUint32(be.AppendUint16(append(b, b[6], 0), uint16(offset)|more), uint32(s.ID))
			b[6] = fragmentHeader
		} else {
			be.PutUint16(b[6:], be.Uint16(b[6:])|more<<13|uint16(offset/8))
		}
		b = append(b, whole[start+offset:end]...)
		seal(b)
		fragments = append(fragments, b)
	}
	return fragments
}

// Packet returns the packet parsed, classed by its DSCP, with its Flow set as an upload.
func (s Spec) Packet() *packet.Packet {
	p, cause := Parse(s.Bytes())
	if cause != packet.Accepted {
		panic(fmt.Sprintf("test packet %+v is %v", s, cause))
	}
	p.Class = s.DSCP.Class()
	p.SetFlow(packet.Upload)
	return p
}

// Parse copies b into a packet of its own and parses it.
func Parse(b []byte, o packet.Offload) (*packet.Packet, packet.Cause) {
	p := packet.New(len(b))
	return p, Load(p, b, o)
}

// Load copies b into p and parses it.
func Load(p *packet.Packet, b []byte, o packet.Offload) packet.Cause {
	return p.Parse(copy(p.Buffer()[packet.Headroom:], b), o)
}
