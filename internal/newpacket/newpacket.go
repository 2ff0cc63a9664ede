// Package newpacket builds packets from nothing.
//
// It may import packet.
package newpacket

import (
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/packet"
)

// UDP returns an IPv4 datagram. It has no UDP checksum, so its payload may be changed.
func UDP(src, dst netip.AddrPort, payload []byte) *packet.Packet {
	const headers = header.IPv4MinimumSize + header.UDPMinimumSize
	size := headers + len(payload)
	p := packet.New(size)
	ip := header.IPv4(p.Buffer()[packet.Headroom:])
	ip.Encode(&header.IPv4Fields{
		TotalLength: uint16(size), TTL: 64, Protocol: uint8(packet.UDP),
		SrcAddr: tcpip.AddrFrom4(src.Addr().As4()), DstAddr: tcpip.AddrFrom4(dst.Addr().As4()),
	})
	ip.SetChecksum(^ip.CalculateChecksum())
	header.UDP(ip.Payload()).Encode(&header.UDPFields{SrcPort: src.Port(), DstPort: dst.Port(), Length: uint16(len(ip.Payload()))})
	copy(ip[headers:], payload)
	p.Parse(size, packet.Offload{})
	return p
}
