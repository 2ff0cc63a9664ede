package packet

import (
	"encoding/binary"

	"gvisor.dev/gvisor/pkg/tcpip/header"
)

const fragmentUnit = 8

// IsFragment reports whether p is a part of a datagram. It then has no ports.
func (p *Packet) IsFragment() bool { return p.fragment }

// Fits reports whether p can be sent over a link, in fragments if it allows that.
func (p *Packet) Fits(mtu int) bool {
	switch {
	case p.fragmentLen > 0 && p.fragmentLen <= mtu, p.SegmentLen() <= mtu:
		return true
	case p.isIPv6:
		return false // RFC 8200, section 5: only the source may choose a smaller size
	}
	return p.ipv4().Flags()&header.IPv4FlagDontFragment == 0
}

// FragmentFor reports whether p Fits a link on its way. If so, it leaves in fragments that are no longer than that MTU.
func (p *Packet) FragmentFor(mtu int) bool {
	if !p.Fits(mtu) {
		return false
	}
	p.fragmentLen = p.maxFragmentLen(mtu)
	return true
}

// LeavesInFragments reports whether a packet that Fits has to be fragmented. A reassembled one leaves
// in fragments no larger than it came in, because its sender may know of a smaller path MTU.
func (p *Packet) LeavesInFragments(mtu int) bool { return p.SegmentLen() > p.maxFragmentLen(mtu) }

func (p *Packet) maxFragmentLen(mtu int) int {
	if p.fragmentLen > 0 {
		return min(p.fragmentLen, mtu)
	}
	return mtu
}

// fragmentHeaderLen is the length of the headers that each fragment has.
func (p *Packet) fragmentHeaderLen() int {
	if p.isIPv6 {
		return p.fragmentAt + header.IPv6FragmentHeaderSize
	}
	return p.transportAt
}

func (p *Packet) fragmentPayload() []byte { return p.data[p.fragmentHeaderLen():] }

// fragmentOffset returns where a fragment belongs in its datagram, and whether more follow.
func (p *Packet) fragmentOffset() (offset int, more bool) {
	if p.isIPv6 {
		return int(p.ipv6Fragment().FragmentOffset()) * fragmentUnit, p.ipv6Fragment().More()
	}
	return int(p.ipv4().FragmentOffset()), p.ipv4().More()
}

// setFragmentOffset leaves the header checksum stale, so the caller then calls writeLength.
func (p *Packet) setFragmentOffset(offset int, more bool) {
	var moreBit uint8 // the lowest of the flags in both versions
	if more {
		moreBit = 1
	}
	if p.isIPv6 {
		binary.BigEndian.PutUint16(p.ipv6Fragment()[2:], uint16(offset)|uint16(moreBit))
	} else {
		p.ipv4().SetFlagsFragmentOffset(p.ipv4().Flags()&^header.IPv4FlagMoreFragments|moreBit, uint16(offset))
	}
}

// fragments splits a single segment into IP fragments.
func (s *Splitter) fragments(p *Packet, mtu int, each func(*Packet)) {
	p.FinishChecksum()
	payload := p.fragmentPayload()
	room := (p.maxFragmentLen(mtu) - p.fragmentHeaderLen()) &^ (fragmentUnit - 1)
	for offset, end := 0, 0; end < len(payload); offset = end {
		end = offset + room
		if p.fragmentHeaderLen()+len(payload)-offset <= p.maxFragmentLen(mtu) {
			end = len(payload)
		}
		out := s.Pool.Get(p.fragmentHeaderLen() + end - offset)
		out.copyFrom(p, p.fragmentHeaderLen())
		out.data = append(out.data, payload[offset:end]...)
		out.fragment = true
		out.fragmentLen = 0
		if offset > 0 && !p.isIPv6 {
			out.eachOption(blankUnlessCopied)
		}
		out.setFragmentOffset(offset, end < len(payload))
		out.writeLength()
		each(out)
	}
}

func blankUnlessCopied(option []byte) {
	if option[0]&copiedToFragments == 0 {
		for i := range option {
			option[i] = noOperation
		}
	}
}
