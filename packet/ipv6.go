package packet

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

const ipv6AddressesAt = 8

// The extension headers that are looked past (RFC 8200, section 4). What
// follows any other header is opaque, as is that header itself.
const (
	hopByHopHeader    = 0
	routingHeader     = 43
	fragmentHeader    = 44
	destinationHeader = 60

	icmpv6 = 58

	extensionUnit = 8
	maxExtensions = 8
)

func (p *Packet) ipv6() header.IPv6 { return p.data }

func (p *Packet) ipv6Fragment() header.IPv6Fragment { return p.data[p.fragmentAt:] }

func (p *Packet) parseIPv6() Cause {
	if len(p.data) < header.IPv6MinimumSize || !p.trim() {
		return Malformed
	}
	next := p.ipv6().NextHeader()
	p.transportAt = header.IPv6MinimumSize
	for seen := 0; !p.fragment && isExtension(next); seen++ {
		extension := p.transport()
		if len(extension) < extensionUnit {
			return Malformed
		}
		length := (int(extension[1]) + 1) * extensionUnit
		switch {
		case next == hopByHopHeader && seen > 0, next == fragmentHeader && p.fragmentAt != 0:
			return Malformed
		case seen == maxExtensions, next == routingHeader && extension[2] == 0: // RFC 5095
			return Unsupported
		case next == fragmentHeader:
			length = header.IPv6FragmentHeaderSize
			p.fragmentAt = p.transportAt
			p.fragment = p.ipv6Fragment().FragmentOffset() != 0 || p.ipv6Fragment().More() && !p.quoted
		}
		if length > len(extension) {
			return Malformed
		}
		next = extension[0]
		p.transportAt += length
	}
	p.proto = Proto(next)
	switch p.proto {
	case ICMP:
		return Unsupported
	case icmpv6:
		p.proto = ICMP
	}
	return Accepted
}

func isExtension(next uint8) bool {
	return next == hopByHopHeader || next == routingHeader || next == fragmentHeader || next == destinationHeader
}
