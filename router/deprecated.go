package router

import (
	"net/netip"

	"qrouter/packet"
)

// Ceiling is the former name of HostRateLimit.
//
// Deprecated: Use HostRateLimit.
type Ceiling = HostRateLimit

// Sighting is the former name of CapturedPacket.
//
// Deprecated: Use CapturedPacket.
type Sighting = CapturedPacket

// Borrower is the former name of MappedEndpoint.
//
// Deprecated: Use MappedEndpoint.
func (r *Router) Borrower(proto packet.Proto, port uint16) (lan netip.AddrPort, mapped bool) {
	return r.MappedEndpoint(proto, port)
}
