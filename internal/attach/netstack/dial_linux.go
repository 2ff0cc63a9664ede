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

// DialHost is the Dialer of this process's own network.
func DialHost(ctx context.Context, proto packet.Proto, to netip.AddrPort) (net.Conn, error) {
	if proto == packet.ICMP {
		return dialPing(to.Addr())
	}
	return new(net.Dialer).DialContext(ctx, proto.String(), to.String())
}

var errProhibited = errors.New("the address is closed")

// Policy says what may be reached of the addresses that mean "this machine"
// or "this link". Services there trust their callers for being near.
type Policy struct {
	// Aliases is a network that exists only inside, where these lie:
	Aliases netip.Prefix
	// Host stands for 127.0.0.1, and
	Host netip.Addr
	// Resolvers for name servers, on their DNS port alone and whatever else is closed.
	Resolvers map[netip.Addr]netip.Addr
	// Localhost stands for 127.0.0.1 too, but on its own ports alone.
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

// insideAddr returns the address by which the inside knows a caller: its own, if the router can carry that.
func (p Policy) insideAddr(addr netip.Addr) netip.Addr {
	if addr.Is4() && addr.IsGlobalUnicast() && !p.Aliases.Contains(addr) {
		return addr
	}
	return p.Host
}
