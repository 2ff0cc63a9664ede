package packet

import (
	"encoding/binary"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

const (
	icmpChecksumAt = 2
	icmpIdentAt    = 4
	icmpHeaderLen  = 8

	// defaultTTL is that of the packets that the router itself sends.
	defaultTTL = 64
)

// role is what an ICMP message is for.
type role uint8

const (
	otherRole role = iota
	echoRequest
	otherQuery
	queryReply
	icmpError
	linkLocalError // an error that means nothing beyond the next hop
)

var icmpv4Roles = [256]role{
	header.ICMPv4Echo: echoRequest, header.ICMPv4EchoReply: queryReply,
	header.ICMPv4Timestamp: otherQuery, header.ICMPv4TimestampReply: queryReply,
	header.ICMPv4DstUnreachable: icmpError, header.ICMPv4TimeExceeded: icmpError, header.ICMPv4ParamProblem: icmpError,
	header.ICMPv4SrcQuench: linkLocalError, header.ICMPv4Redirect: linkLocalError,
}

func (p *Packet) role() role {
	if p.proto != ICMP || p.fragment {
		return otherRole
	}
	kind := p.transport()[0]
	v6 := header.ICMPv6Type(kind)
	switch {
	case !p.isIPv6:
		return icmpv4Roles[kind]
	case v6 == header.ICMPv6EchoRequest:
		return echoRequest
	case v6 == header.ICMPv6EchoReply:
		return queryReply
	case v6 == header.ICMPv6RedirectMsg:
		return linkLocalError
	case v6.IsErrorType():
		return icmpError
	}
	return otherRole
}

// IsEchoRequest reports whether the packet is a ping.
func (p *Packet) IsEchoRequest() bool { return p.role() == echoRequest }

// IsQuery reports whether the packet is a ping or an ICMP timestamp request.
func (p *Packet) IsQuery() bool { return p.role() == echoRequest || p.role() == otherQuery }

// IsReply reports whether the packet answers a query.
func (p *Packet) IsReply() bool { return p.role() == queryReply }

// IsError reports whether the packet is an ICMP error, which quotes another.
func (p *Packet) IsError() bool { return p.role() >= icmpError }

// icmpSum returns 0xffff for an intact message.
func (p *Packet) icmpSum() uint16 {
	var pseudo uint16
	if p.isIPv6 {
		pseudo = p.pseudoHeaderSum(icmpv6)
	}
	return checksum.Checksum(p.transport(), pseudo)
}

// RecomputeICMPChecksum must be called after an error's quote has been changed.
func (p *Packet) RecomputeICMPChecksum() {
	field := p.transport()[icmpChecksumAt:]
	checksum.Put(field, 0)
	checksum.Put(field, ^p.icmpSum())
}

// Quote makes q a view of the packet that the error p is about. q may be cut
// off anywhere behind its ports, and serves only to read and set those and its
// addresses. The checks are those of RFC 5508, REQ-3.
func (p *Packet) Quote(q *Packet) Cause {
	if p.role() != icmpError {
		return Unsupported
	}
	*q = Packet{data: p.data[p.payloadAt:], layout: layout{segments: 1, quoted: true}}
	if p.icmpSum() != 0xffff || q.parseNetwork() != Accepted || q.isIPv6 != p.isIPv6 {
		return Malformed
	}
	if q.fragment {
		return Unsupported // a later fragment has no ports to find the flow by
	}
	needed := 0
	switch q.proto {
	case TCP, UDP:
		needed = 4
	case ICMP:
		needed = icmpIdentAt + 2
	}
	if len(q.transport()) < needed || q.IsError() || q.Src().Addr() != p.Dst().Addr() {
		return Malformed
	}
	return Accepted
}

// AnswerEcho turns an echo request into its reply. It reports false, and
// changes nothing, if the request was damaged.
func (p *Packet) AnswerEcho() bool {
	if p.icmpSum() != 0xffff {
		return false
	}
	src := p.addressField(source)
	dst := p.addressField(destination)
	for i := range src {
		src[i], dst[i] = dst[i], src[i]
	}
	p.transport()[0] = uint8(header.ICMPv4EchoReply)
	if p.isIPv6 {
		p.transport()[0] = uint8(header.ICMPv6EchoReply)
	}
	p.SetTTL(defaultTTL)
	p.RecomputeICMPChecksum()
	return true
}

// ICMPError is an ICMP error that a router sends.
type ICMPError uint8

// The ICMP errors.
const (
	TimeExceeded ICMPError = iota
	FragmentationNeeded
	NetworkUnreachable
	ProtocolUnreachable
	PortUnreachable
	Prohibited
	SourceRefused
)

// icmpErrorCodes has the type and code in ICMP (RFC 792, RFC 1812) and in ICMPv6 (RFC 4443).
var icmpErrorCodes = [...]struct{ v4, v6 [2]byte }{
	TimeExceeded:        {[2]byte{11, 0}, [2]byte{3, 0}},
	FragmentationNeeded: {[2]byte{3, 4}, [2]byte{2, 0}},
	NetworkUnreachable:  {[2]byte{3, 0}, [2]byte{1, 0}},
	ProtocolUnreachable: {[2]byte{3, 2}, [2]byte{1, 4}},
	PortUnreachable:     {[2]byte{3, 3}, [2]byte{1, 4}},
	Prohibited:          {[2]byte{3, 13}, [2]byte{1, 1}},
	SourceRefused:       {[2]byte{3, 13}, [2]byte{1, 5}},
}

// MaxErrorLen is the length of the longest error that MakeICMPError builds.
const MaxErrorLen = header.IPv6MinimumMTU

// MakeICMPError makes p an error about another packet, sent from that address and at most limit bytes
// long. mtu is the next-hop MTU for FragmentationNeeded, and else 0.
func (p *Packet) MakeICMPError(what ICMPError, about *Packet, from netip.Addr, mtu, limit int) {
	class := about.trafficClass() &^ ecnBits // RFC 5508, section 7.7
	if about.segments == 1 {
		about.FinishChecksum()
	}
	p.layout = layout{segments: 1, isIPv6: about.isIPv6, proto: ICMP, transportAt: header.IPv4MinimumSize}
	codes := icmpErrorCodes[what].v4
	longest := header.IPv4MinimumProcessableDatagramSize
	if p.isIPv6 {
		p.transportAt = header.IPv6MinimumSize
		codes = icmpErrorCodes[what].v6
		longest = MaxErrorLen
	}
	p.host = netip.Addr{}
	p.payloadAt = p.transportAt + icmpHeaderLen
	p.data = p.buf[Headroom:][:min(p.payloadAt+len(about.data), longest, limit)]
	clear(p.data[:p.payloadAt])
	copy(p.data[p.payloadAt:], about.data)
	copy(p.transport(), codes[:])
	binary.BigEndian.PutUint32(p.transport()[4:], uint32(mtu))

	own := from.As16()
	copy(p.addressField(source), own[len(own)-len(p.addressField(source)):])
	copy(p.addressField(destination), about.addressField(source))
	if p.isIPv6 {
		p.ipv6().SetTOS(class, 0)
		p.ipv6().SetNextHeader(icmpv6)
	} else {
		const version4FiveWords, protocolAt = 0x45, 9
		p.data[0] = version4FiveWords
		p.data[ipv4TOSAt] = class
		p.data[protocolAt] = uint8(ICMP)
		p.ipv4().SetFlagsFragmentOffset(header.IPv4FlagDontFragment, 0)
	}
	p.SetTTL(defaultTTL)
	p.writeLength()
	p.RecomputeICMPChecksum()
}
