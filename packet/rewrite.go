package packet

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// SetSrc rewrites the source of an IPv4 packet and keeps the checksums right.
func (p *Packet) SetSrc(to netip.AddrPort) { p.setEndpoint(source, to) }

// SetDst rewrites the destination of an IPv4 packet and keeps the checksums right.
func (p *Packet) SetDst(to netip.AddrPort) { p.setEndpoint(destination, to) }

func (p *Packet) setEndpoint(e end, to netip.AddrPort) {
	address := to.Addr().As4()
	addresses := replace32(p.data[ipv4AddressAt(e):], binary.BigEndian.Uint32(address[:]))
	addresses.applyTo(p.data[ipv4ChecksumAt:])
	var ports checksumDelta
	at := p.portAt(e)
	if at != 0 {
		ports = replace16(p.data[at:], to.Port())
	}
	p.adjustTransportChecksum(addresses, ports)
}

// SetTTL sets the number of hops that the packet has left.
func (p *Packet) SetTTL(ttl uint8) {
	if p.isIPv6 {
		p.ipv6().SetHopLimit(ttl)
	} else {
		p.setIPv4Word(ipv4TTLAt, ttl, p.data[ipv4TTLAt+1])
	}
}

func (p *Packet) trafficClass() uint8 {
	if p.isIPv6 {
		return p.data[0]<<4 | p.data[1]>>4
	}
	return p.data[ipv4TOSAt]
}

func (p *Packet) setTrafficClass(v uint8) {
	if p.isIPv6 {
		_, flowLabel := p.ipv6().TOS()
		p.ipv6().SetTOS(v, flowLabel)
	} else {
		p.setIPv4Word(ipv4TOSAt-1, p.data[ipv4TOSAt-1], v)
	}
}

// writeLength writes the packet's length into its IP header.
func (p *Packet) writeLength() {
	if p.isIPv6 {
		p.ipv6().SetPayloadLength(uint16(len(p.data) - header.IPv6MinimumSize))
		return
	}
	p.ipv4().SetTotalLength(uint16(len(p.data)))
	p.recomputeIPv4Checksum()
}

// ClampMSS lowers the segment size that a SYN offers to what fits in mtu.
func (p *Packet) ClampMSS(mtu int) {
	if p.proto != TCP || !p.TCP().Flags().Contains(header.TCPFlagSyn) {
		return
	}
	most := mtu - header.IPv4MinimumSize - header.TCPMinimumSize
	if p.isIPv6 {
		most = mtu - header.IPv6MinimumSize - header.TCPMinimumSize
	}
	options := p.TCP().Options()
	for at := 0; at+header.TCPOptionMSSLength <= len(options) && options[at] != header.TCPOptionEOL; {
		if options[at] == header.TCPOptionNOP {
			at++
			continue
		}
		isMSS := options[at] == header.TCPOptionMSS && options[at+1] == header.TCPOptionMSSLength
		field := options[at+2:][:2]
		if isMSS && int(binary.BigEndian.Uint16(field)) > most {
			diff := replace16(field, uint16(most))
			if at%2 == 1 { // the field straddles two of the checksum's words
				diff = checksumDelta(bits.ReverseBytes16(fold(uint64(diff))))
			}
			p.adjustTransportChecksum(0, diff)
		}
		at += max(int(options[at+1]), 2)
	}
}

// FlipBit corrupts one bit behind the IP header of a single segment. random picks the bit.
func (p *Packet) FlipBit(random uint32) {
	p.FinishChecksum() // or the receiver would not check it
	p.origin = gsoOrigin{}
	transport := p.transport()
	if len(transport) > 0 {
		transport[random/8%uint32(len(transport))] ^= 1 << (random % 8)
	}
}
