package nat

import (
	"fmt"
	"net/netip"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

const otherPort, otherHost = "203.0.113.9:81", "203.0.113.8:80"

func TestEveryMappingWithEveryFilter(t *testing.T) {
	for mapping := range AddressAndPortDependent + 1 {
		for filtering := range AddressAndPortDependent + 1 {
			for _, proto := range []packet.Proto{packet.TCP, packet.UDP} {
				f := newFixture(t, func(c *Config) {
					c.Mapping = mapping
					c.Filtering = filtering
				})
				spec := func(src, dst string) testpacket.Spec {
					return testpacket.Spec{Proto: proto, Src: src, Dst: dst, Flags: header.TCPFlagSyn}
				}
				a := f.out(spec(hostA, server))
				b := f.out(spec(hostB, server))
				maps := [2]bool{f.out(spec(hostA, otherPort)) == a, f.out(spec(hostA, otherHost)) == a}
				admits := [2]bool{f.in(spec(otherPort, b)) == hostB, f.in(spec(otherHost, b)) == hostB}
				want := [...][2]bool{{true, true}, {true, false}, {false, false}}
				if maps != want[mapping] || admits != want[filtering] {
					t.Errorf("%v, %v mapping, %v filter: same port %v, admitted %v", proto, mapping, filtering, maps, admits)
				}
			}
		}
	}
}

func TestASubstitutePortIsRandomInTheSameRangeAndParity(t *testing.T) {
	f := newFixture(t)
	for _, wanted := range []uint16{500, 123, 5000, 5001} {
		var ports []uint16
		steps := map[uint16]bool{}
		for host := range 50 {
			port := netip.MustParseAddrPort(f.out(testpacket.Spec{Src: fmt.Sprintf("10.0.0.%d:%d", 2+host, wanted)})).Port()
			if port%2 != wanted%2 || (port < 1024) != (wanted < 1024) {
				t.Errorf("port %d for %d", port, wanted)
			}
			ports = append(ports, port)
			if host > 0 {
				steps[port-ports[host-1]] = true
			}
		}
		if len(steps) < 40 {
			t.Errorf("ports follow a pattern: %v", ports)
		}
	}
}

func TestForwards(t *testing.T) {
	to := netip.MustParseAddrPort
	from := Sources{netip.MustParsePrefix("203.0.113.9/32")}
	f := newFixture(t, func(c *Config) {
		c.Forwards = []Forward{
			{Proto: packet.UDP, Ports: packet.Range{First: 53, Last: 53}, To: to("10.0.0.5:5353"), From: from},
			{Proto: packet.UDP, Ports: packet.Range{First: 22, Last: 22}, To: to("10.0.0.5:22"), From: from},
			{Proto: packet.UDP, Ports: packet.Range{First: 22, Last: 22}, To: to("10.0.0.6:22")},
			{Proto: packet.UDP, Ports: packet.Range{First: 5000, Last: 5002}, To: to("10.0.0.7:6000")},
		}
	})
	for _, c := range []struct{ src, port, want string }{
		{server, "53", "10.0.0.5:5353"}, {otherHost, "53", "unsolicited"},
		{server, "22", "10.0.0.5:22"}, {otherHost, "22", "10.0.0.6:22"},
		{server, "5000", "10.0.0.7:6000"}, {server, "5002", "10.0.0.7:6002"}, {server, "5003", "unsolicited"},
	} {
		public := "198.51.100.1:" + c.port
		f.want("to "+c.port+" from "+c.src, f.in(testpacket.Spec{Src: c.src, Dst: public}), c.want)
		if c.want != "unsolicited" {
			f.want("the reply", f.out(testpacket.Spec{Src: c.want, Dst: c.src}), public)
		}
	}
	f.want("another protocol", f.in(testpacket.Spec{Proto: packet.TCP, Src: server, Dst: "198.51.100.1:5000"}), "unsolicited")
	f.want("the host calling out", f.out(testpacket.Spec{Src: "10.0.0.7:6001", Dst: otherHost}), "198.51.100.1:5001")
	public := f.out(testpacket.Spec{Src: hostA, Dst: otherHost})
	if public == "198.51.100.1:5000" {
		t.Error("a forwarded port was allocated to another host")
	}
}

func TestIPv6LetsInOnlyRepliesAndOpenedPorts(t *testing.T) {
	const host, remote, friend = "[fd00::2]:5000", "[2001:db8::9]:80", "[2001:db8:f::1]:80"
	f := newFixture(t, func(c *Config) {
		c.Filtering = EndpointIndependent // which is for IPv4 alone
		c.Pinholes = []Pinhole{{
			Proto: packet.UDP, Ports: packet.Range{First: 22, Last: 23},
			To: netip.MustParsePrefix("fd00::/120"), From: Sources{netip.MustParsePrefix("2001:db8:f::/48")},
		}}
	})
	const esp = 50
	for _, proto := range []packet.Proto{packet.UDP, packet.ICMP, esp} {
		reply := testpacket.Spec{Proto: proto, Src: remote, Dst: host, Reply: true}
		f.want("before the request", f.in(reply), "unsolicited")
		f.want("the reply", f.in(testpacket.Spec{Proto: proto, Src: remote, Dst: f.out(testpacket.Spec{Proto: proto, Src: host, Dst: remote}), Reply: true}), reply.Packet().Dst().String())
	}
	for _, c := range []struct{ src, dst, want string }{
		{friend, host, "unsolicited"}, {friend, "[fd00::3]:23", "[fd00::3]:23"},
		{remote, "[fd00::3]:23", "unsolicited"}, {friend, "[fd00::103]:23", "unsolicited"},
	} {
		f.want(c.src+" to "+c.dst, f.in(testpacket.Spec{Src: c.src, Dst: c.dst}), c.want)
	}
	f.want("a ping", f.in(testpacket.Spec{Proto: packet.ICMP, Src: remote, Dst: host}), "unsolicited")
	about := func(dst string) testpacket.Spec {
		return testpacket.Spec{Src: friend, Dst: host, Quote: testpacket.Spec{Src: host, Dst: dst}.Raw()}
	}
	f.want("an error about the flow", f.in(about(remote)), "[fd00::2]:0")
	f.want("an error about no flow", f.in(about(friend)), "unsolicited")
}
