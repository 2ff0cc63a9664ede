package nat

import (
	"net/netip"
	"testing"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

const (
	hostsOwn    = "198.51.100.1:5000"
	otherServer = "203.0.113.10:80"
)

// listeners is a SplicedHost with servers on some ports.
type listeners map[uint16]bool

func (l listeners) Claim(_ packet.Proto, port uint16) bool   { return !l[port] }
func (l listeners) Listens(_ packet.Proto, port uint16) bool { return l[port] }
func (listeners) Release(packet.Proto, uint16)               {}

func newSpliced(t *testing.T, host listeners, changes ...func(*Config)) *fixture {
	return newFixture(t, append(changes, func(c *Config) { c.Host = host })...)
}

func (f *fixture) fromHost(src, dst string) string {
	f.t.Helper()
	p := testpacket.Spec{Src: src, Dst: dst}.Packet()
	if _, cause := f.FromHost(p, false, f.now); cause != packet.Accepted {
		f.t.Fatalf("%s to %s: %v", src, dst, cause)
	}
	return p.Src().String()
}

// arrives returns where a packet from the WAN ends up, as a spliced router decides it.
func (f *fixture) arrives(src, dst string) string {
	p := testpacket.Spec{Src: src, Dst: dst}.Packet()
	_, cause := f.Inbound(p, f.now)
	if cause == packet.Unsolicited {
		f.ToHost(p, false, f.now)
	}
	return p.Dst().String()
}

func TestTheHostAndALANHostShareAPortButNoFlow(t *testing.T) {
	f := newSpliced(t, nil)
	lan := f.out(testpacket.Spec{Src: hostA, Dst: server})
	own := f.fromHost(hostsOwn, otherServer)
	if lan != hostsOwn || own != hostsOwn {
		t.Fatalf("they are seen as %s and %s", lan, own)
	}
	lanLater := f.out(testpacket.Spec{Src: hostA, Dst: otherServer})
	ownLater := f.fromHost(hostsOwn, server)
	for range 2 {
		for _, c := range [][3]string{{server, hostsOwn, hostA}, {otherServer, hostsOwn, hostsOwn}, {otherServer, lanLater, hostA}, {server, ownLater, hostsOwn}} {
			got := f.arrives(c[0], c[1])
			if got != c[2] {
				t.Errorf("%s to %s arrives at %s, want %s", c[0], c[1], got, c[2])
			}
		}
		cfg := f.cfg
		cfg.Limits.Flows++
		f.Reconfigure(cfg, f.now)
		if f.Len(f.now) != 4 {
			t.Errorf("%d flows", f.Len(f.now))
		}
	}
}

func TestAPacketThatTheHostHasNotAnsweredSpoilsNoHolePunching(t *testing.T) {
	f := newSpliced(t, nil)
	f.out(testpacket.Spec{Src: hostA, Dst: server})
	f.arrives(otherServer, hostsOwn)
	seen := f.out(testpacket.Spec{Src: hostA, Dst: otherServer})
	if seen != hostsOwn || f.arrives(otherServer, hostsOwn) != hostA {
		t.Errorf("the peer sees %s", seen)
	}
}

func TestTheHostsServerComesBeforeAFullCone(t *testing.T) {
	host := listeners{}
	f := newSpliced(t, host, func(c *Config) { c.Filtering = EndpointIndependent })
	f.out(testpacket.Spec{Src: hostA, Dst: server})
	before := f.arrives("203.0.113.11:80", hostsOwn)
	host[5000] = true
	remoteHost := f.arrives(otherServer, hostsOwn)
	peer := f.arrives(server, hostsOwn)
	if before != hostA || remoteHost != hostsOwn || peer != hostA {
		t.Errorf("remote hosts reached %s and then %s, and the peer %s", before, remoteHost, peer)
	}
}

func TestTheHostTakesNoPortAndAtItsLimitGoesOn(t *testing.T) {
	f := newSpliced(t, nil, func(c *Config) {
		c.Ports = packet.Range{First: 5000, Last: 5009}
		c.Limits = Limits{100, 50, 5}
	})
	for port := range uint16(200) {
		own := netip.AddrPortFrom(f.cfg.Address, 5000+port).String()
		seen := f.fromHost(own, server)
		got := f.arrives(server, own)
		if seen != own || got != own {
			t.Fatalf("%s is seen as %s, and its reply arrives at %s", own, seen, got)
		}
	}
	flows := f.Len(f.now)
	seen := f.out(testpacket.Spec{Src: hostA, Dst: otherServer})
	if flows != 50 || seen != hostsOwn {
		t.Errorf("the host has %d flows, and a LAN host is seen as %s", flows, seen)
	}
}

func TestTheLongestAliasGivesTheAddress(t *testing.T) {
	alias := func(to, address string) Alias { return Alias{netip.MustParsePrefix(to), netip.MustParseAddr(address)} }
	f := newFixture(t, func(c *Config) {
		c.Aliases = []Alias{alias("192.168.100.128/25", "198.51.100.1"), alias("192.168.100.0/24", "192.168.100.2")}
	})
	for remote, want := range map[string]string{server: hostsOwn, "192.168.100.1:80": "192.168.100.2:5000", "192.168.100.200:80": hostsOwn} {
		seen := f.out(testpacket.Spec{Src: hostA, Dst: remote})
		if seen != want || f.in(testpacket.Spec{Src: remote, Dst: want}) != hostA {
			t.Errorf("%s sees %s, want %s", remote, seen, want)
		}
	}
	got := f.in(testpacket.Spec{Src: server, Dst: "192.168.100.2:5000"})
	if got != packet.Unsolicited.String() {
		t.Errorf("a reply to the wrong address: %s", got)
	}
}
