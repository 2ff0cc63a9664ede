package packet

import (
	"encoding/binary"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// Offsets that gVisor's header package does not export.
const (
	ipv4TOSAt       = 1
	ipv4TTLAt       = 8
	ipv4ChecksumAt  = 10
	ipv4AddressesAt = 12
)

func ipv4AddressAt(e end) int { return ipv4AddressesAt + int(e)*header.IPv4AddressSize }

func (p *Packet) ipv4() header.IPv4 { return p.data }

// parseIPv4 makes the checks of RFC 1812, section 5.2.2.
func (p *Packet) parseIPv4() Cause {
	if len(p.data) < header.IPv4MinimumSize || header.IPVersion(p.data) != header.IPv4Version || !p.trim() {
		return Malformed
	}
	ip := p.ipv4()
	if len(ip) < header.IPv4MinimumSize {
		return Malformed
	}
	p.transportAt = int(ip.HeaderLength())
	if p.transportAt < header.IPv4MinimumSize || p.transportAt > len(ip) || !headerChecksumValid(ip[:p.transportAt]) {
		return Malformed
	}
	p.proto = Proto(ip.Protocol())
	p.fragment = ip.FragmentOffset() != 0 || ip.More() && !p.quoted
	if p.HasOptions() {
		return p.checkOptions()
	}
	return Accepted
}

// headerChecksumValid does a quarter of the work of gVisor's sum, which is made for long data.
func headerChecksumValid(ip []byte) bool {
	word := func(at int) uint64 { return uint64(binary.NativeEndian.Uint32(ip[at:])) }
	sum := word(16) + word(12) + word(8) + word(4) + word(0)
	for at := header.IPv4MinimumSize; at < len(ip); at += 4 {
		sum += word(at)
	}
	return fold(sum) == 0xffff
}

func (p *Packet) checkOptions() Cause {
	cause := Accepted
	wellFormed := p.eachOption(func(option []byte) {
		kind := option[0]
		if kind == looseSourceRoute || kind == strictSourceRoute {
			cause = Unsupported // source routes could bypass the filter (RFC 7126, sections 4.3 and 4.4)
		}
	})
	if !wellFormed {
		return Malformed
	}
	return cause
}

func (p *Packet) recomputeIPv4Checksum() {
	ip := p.ipv4()
	ip.SetChecksum(0)
	ip.SetChecksum(^ip.CalculateChecksum())
}

func (p *Packet) setIPv4Word(at int, first, second uint8) {
	fixed := p.data[:header.IPv4MinimumSize]
	replace16(fixed[at:], uint16(first)<<8|uint16(second)).applyTo(fixed[ipv4ChecksumAt:])
}

// SetID replaces the identification of an IPv4 packet.
func (p *Packet) SetID(id uint16) {
	p.ipv4().SetID(id)
	p.recomputeIPv4Checksum()
}

// Option types (RFC 791, section 3.1).
const (
	endOfOptions      = 0
	noOperation       = 1
	recordRoute       = 7
	timestamp         = 68
	looseSourceRoute  = 131
	strictSourceRoute = 137
	copiedToFragments = 0x80
)

// eachOption visits the options that have a length, and reports whether all fit.
func (p *Packet) eachOption(visit func(option []byte)) bool {
	for rest := p.data[header.IPv4MinimumSize:p.transportAt]; len(rest) > 0 && rest[0] != endOfOptions; {
		n := 1
		if rest[0] != noOperation {
			if len(rest) < 2 || rest[1] < 2 || int(rest[1]) > len(rest) {
				return false
			}
			n = int(rest[1])
			visit(rest[:n])
		}
		rest = rest[n:]
	}
	return true
}

// HasOptions reports whether p is an IPv4 packet with options.
func (p *Packet) HasOptions() bool { return !p.isIPv6 && p.transportAt > header.IPv4MinimumSize }

// RecordHop enters the router into the record route and timestamp options
// (RFC 1812, section 5.3.13), where they have room. p must have options.
func (p *Packet) RecordHop(address netip.Addr, at time.Time) {
	var entry [8]byte // the address, then the time
	*(*[4]byte)(entry[:]) = address.As4()
	binary.BigEndian.PutUint32(entry[4:], uint32(at.UnixMilli()%(24*time.Hour).Milliseconds()))
	p.eachOption(func(option []byte) {
		switch {
		case option[0] == recordRoute && len(option) >= 3:
			appendToOption(option, 3, entry[:4])
		case option[0] == timestamp && len(option) >= 4:
			addTimestamp(option, entry[:])
		}
	})
	p.recomputeIPv4Checksum()
}

func addTimestamp(option, entry []byte) {
	const timesOnly, withAddresses, prespecified, oneOverflow = 0, 1, 3, 0x10
	next := max(int(option[2])-1, 4)
	switch option[3] & 0xf {
	case timesOnly:
		entry = entry[4:]
	case withAddresses:
	case prespecified:
		if next+len(entry) > len(option) || [4]byte(option[next:]) != [4]byte(entry) {
			return
		}
	default:
		return
	}
	if !appendToOption(option, 4, entry) && option[3] < 15*oneOverflow {
		option[3] += oneOverflow
	}
}

// appendToOption writes at the option's pointer, which counts from 1.
func appendToOption(option []byte, headerLen int, entry []byte) bool {
	next := int(option[2]) - 1
	if next < headerLen || next+len(entry) > len(option) {
		return false
	}
	option[2] += uint8(copy(option[next:], entry))
	return true
}
