package netstack

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"

	"qrouter/packet"
)

// A Dialer opens a connected socket for TCP or ping.
type Dialer func(ctx context.Context, proto packet.Proto, to netip.AddrPort) (net.Conn, error)

// DialHost is the Dialer that uses this process's own network namespace.
func DialHost(ctx context.Context, proto packet.Proto, to netip.AddrPort) (net.Conn, error) {
	if proto == packet.ICMP {
		return dialPing(to.Addr())
	}
	return new(net.Dialer).DialContext(ctx, proto.String(), to.String())
}

var errProhibited = errors.New("the address is closed")

// Policy says which loopback and link-local addresses of the host the command may reach. They
// are blocked by default, because services there trust their clients for being local.
type Policy struct {
	// Aliases is a network that exists only inside the command's namespace. Host and Resolvers lie in it.
	Aliases netip.Prefix
	// Host is the alias of the host's 127.0.0.1.
	Host netip.Addr
	// Resolvers maps aliases to name servers. Their DNS port is always allowed, and no other.
	Resolvers map[netip.Addr]netip.Addr
	// Localhost is another alias of 127.0.0.1, on which only LocalhostPorts are allowed.
	Localhost      netip.Addr
	LocalhostPorts []uint16

	AllowLoopback, AllowLinkLocal bool
}

// Guard returns a Dialer that applies the policy before it calls next.
func (p Policy) Guard(next Dialer) Dialer {
	return func(ctx context.Context, proto packet.Proto, to netip.AddrPort) (net.Conn, error) {
		addr, allowed := p.translate(proto, to)
		if !allowed {
			return nil, errProhibited
		}
		return next(ctx, proto, netip.AddrPortFrom(addr, to.Port()))
	}
}

// translate returns the real address for a destination, and whether the policy allows it.
func (p Policy) translate(proto packet.Proto, to netip.AddrPort) (addr netip.Addr, allowed bool) {
	addr = to.Addr().Unmap()
	if resolver, ok := p.Resolvers[addr]; ok {
		return resolver, proto != packet.ICMP && to.Port() == dnsPort
	}
	switch {
	case addr == p.Localhost:
		return netip.AddrFrom4([4]byte{127, 0, 0, 1}), proto != packet.ICMP && slices.Contains(p.LocalhostPorts, to.Port())
	case addr == p.Host:
		return netip.AddrFrom4([4]byte{127, 0, 0, 1}), p.AllowLoopback
	case addr.IsLoopback(), addr.IsUnspecified(): // Linux connects the latter to itself
		return addr, p.AllowLoopback
	case addr.IsLinkLocalUnicast():
		return addr, p.AllowLinkLocal
	}
	return addr, addr.IsGlobalUnicast() && !p.Aliases.Contains(addr)
}

// insideAddr returns the source address that the command sees for an outside client: the client's
// own if the router can carry it, and otherwise the host's alias.
func (p Policy) insideAddr(addr netip.Addr) netip.Addr {
	if addr.Is4() && addr.IsGlobalUnicast() && !p.Aliases.Contains(addr) {
		return addr
	}
	return p.Host
}
