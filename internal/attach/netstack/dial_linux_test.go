package netstack

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"testing"

	"qrouter/packet"
)

func TestLoopbackAndLinkLocalAreClosedUnlessOpened(t *testing.T) {
	addr := netip.MustParseAddr
	const closed = ""
	for _, c := range []struct {
		proto                          packet.Proto
		to, plain, loopback, linkLocal string
	}{
		{packet.TCP, "203.0.113.9:80", "203.0.113.9:80", "203.0.113.9:80", "203.0.113.9:80"},
		{packet.TCP, "10.113.0.10:80", closed, "127.0.0.1:80", closed},
		{packet.UDP, "10.113.0.10:53", closed, "127.0.0.1:53", closed},
		{packet.TCP, "127.0.0.5:80", closed, "127.0.0.5:80", closed},
		{packet.TCP, "0.0.0.0:80", closed, "0.0.0.0:80", closed},
		{packet.TCP, "[::1]:80", closed, "[::1]:80", closed},
		{packet.TCP, "[::ffff:127.0.0.1]:80", closed, "127.0.0.1:80", closed},
		{packet.TCP, "169.254.7.7:80", closed, closed, "169.254.7.7:80"},
		{packet.ICMP, "[::ffff:169.254.7.7]:0", closed, closed, "169.254.7.7:0"},
		{packet.UDP, "[fe80::1]:53", closed, closed, "[fe80::1]:53"},
		{packet.UDP, "224.0.0.251:5353", closed, closed, closed},
		{packet.UDP, "10.113.0.11:53", "127.0.0.53:53", "127.0.0.53:53", "127.0.0.53:53"},
		{packet.TCP, "10.113.0.11:53", "127.0.0.53:53", "127.0.0.53:53", "127.0.0.53:53"},
		{packet.TCP, "10.113.0.11:80", closed, closed, closed},
		{packet.UDP, "10.113.0.12:53", closed, closed, closed},
	} {
		for i, want := range []string{c.plain, c.loopback, c.linkLocal} {
			policy := Policy{
				Aliases: netip.MustParsePrefix("10.113.0.8/29"), Host: addr("10.113.0.10"),
				Resolvers:     map[netip.Addr]netip.Addr{addr("10.113.0.11"): addr("127.0.0.53")},
				AllowLoopback: i == 1, AllowLinkLocal: i == 2,
			}
			dialled := closed
			_, err := policy.Guard(func(_ context.Context, _ packet.Proto, to netip.AddrPort) (net.Conn, error) {
				dialled = to.String()
				return nil, nil
			})(t.Context(), c.proto, netip.MustParseAddrPort(c.to))
			if dialled != want || errors.Is(err, errProhibited) != (want == closed) {
				t.Errorf("%v to %s, loopback %v, link-local %v: dialled %q, want %q",
					c.proto, c.to, policy.AllowLoopback, policy.AllowLinkLocal, dialled, want)
			}
		}
	}
}
