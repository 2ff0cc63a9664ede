package nat

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

const (
	hostA, hostB = "10.0.0.2:5000", "10.0.0.3:5000"
	server       = "203.0.113.9:80"
)

var testTimeouts = Timeouts{
	UDP: 300 * time.Second, ICMP: 60 * time.Second,
	TCPOpening: 240 * time.Second, TCPEstablished: 7440 * time.Second, TCPClosing: 200 * time.Second,
}

// fixture is a table and a clock.
type fixture struct {
	*Table
	t   testing.TB
	now time.Duration
}

func newFixture(t testing.TB, changes ...func(*Config)) *fixture {
	cfg := Config{
		Address: netip.MustParseAddr("198.51.100.1"), Ports: packet.Range{First: 1, Last: 65535},
		Filtering: AddressAndPortDependent, FilterIPv6: true, Limits: Limits{1000, 1000, 1000}, Timeouts: testTimeouts,
	}
	for _, change := range changes {
		change(&cfg)
	}
	return &fixture{Table: New(cfg, rand.New(rand.NewPCG(1, 1))), t: t}
}

// pass returns the packet as it leaves the table, whose checksums it checks.
func (f *fixture) pass(d packet.Direction, spec testpacket.Spec) (*packet.Packet, packet.Cause) {
	f.t.Helper()
	p := spec.Packet()
	translate := f.Outbound
	if d == packet.Download {
		translate = f.Inbound
	}
	entry, cause := translate(p, f.now)
	f.MarkActive(entry, d, p.Class, f.now)
	if err := testpacket.Verify(p.Bytes()); err != nil {
		f.t.Fatal(err)
	}
	return p, cause
}

// out sends a packet that must pass, and returns its public source.
func (f *fixture) out(spec testpacket.Spec) string {
	f.t.Helper()
	p, cause := f.pass(packet.Upload, spec)
	if cause != packet.Accepted {
		f.t.Fatalf("%+v: %v", spec, cause)
	}
	return p.Src().String()
}

// in returns where a packet is delivered, or why it is not.
func (f *fixture) in(spec testpacket.Spec) string {
	f.t.Helper()
	p, cause := f.pass(packet.Download, spec)
	if cause != packet.Accepted {
		return cause.String()
	}
	return p.Dst().String()
}

func (f *fixture) want(what, got, want string) {
	f.t.Helper()
	if got != want {
		f.t.Errorf("%s: %s, want %s", what, got, want)
	}
}

func TestTwoHostsShareOnePort(t *testing.T) {
	for _, proto := range []packet.Proto{packet.TCP, packet.UDP, packet.ICMP} {
		f := newFixture(t)
		a := f.out(testpacket.Spec{Proto: proto, Src: hostA, Dst: server, Flags: header.TCPFlagSyn})
		b := f.out(testpacket.Spec{Proto: proto, Src: hostB, Dst: server, Flags: header.TCPFlagSyn})
		f.want("first host", a, "198.51.100.1:5000")
		for public, host := range map[string]string{a: hostA, b: hostB} {
			f.want(proto.String(), f.in(testpacket.Spec{Proto: proto, Src: server, Dst: public, Reply: true}), host)
		}
	}
}

func TestUnsolicitedPacketsAreRefused(t *testing.T) {
	f := newFixture(t)
	public := f.out(testpacket.Spec{Src: hostA, Dst: server})
	for name, spec := range map[string]testpacket.Spec{
		"another remote port": {Src: "203.0.113.9:81", Dst: public},
		"another remote host": {Src: "203.0.113.8:80", Dst: public},
		"another protocol":    {Proto: packet.TCP, Src: server, Dst: public},
		"an unmapped port":    {Src: server, Dst: "198.51.100.1:5001"},
		"the LAN address":     {Src: server, Dst: hostA},
	} {
		f.want(name, f.in(spec), "unsolicited")
	}
}

func TestUDPAndICMPFlowsExpireAfterTheirTimeout(t *testing.T) {
	for proto, timeout := range map[packet.Proto]time.Duration{packet.UDP: testTimeouts.UDP, packet.ICMP: testTimeouts.ICMP} {
		f := newFixture(t)
		request := testpacket.Spec{Proto: proto, Src: hostA, Dst: server}
		reply := testpacket.Spec{Proto: proto, Src: server, Dst: f.out(request), Reply: true}
		f.now += timeout - 1
		f.out(request)
		f.now += timeout - 1
		f.want("just in time", f.in(reply), hostA)
		f.now += timeout - 1
		f.want("another remote host", f.in(testpacket.Spec{Proto: proto, Src: "192.0.2.1:80", Dst: reply.Dst, Reply: true}), "unsolicited")
		f.now++
		f.want("too late", f.in(reply), "unsolicited")
		f.want("the port afterwards", f.out(testpacket.Spec{Proto: proto, Src: hostB, Dst: server}), reply.Dst)
	}
}

func TestAtALimitOnlyNewFlowsAreRefused(t *testing.T) {
	for name, c := range map[string]struct {
		limit     func(*Config)
		want      packet.Cause
		othersToo bool
	}{
		"flows":          {func(c *Config) { c.Limits.Flows = 10 }, packet.TableFull, true},
		"ports":          {func(c *Config) { c.Ports = packet.Range{First: 2000, Last: 2009} }, packet.NoPort, true},
		"a host's flows": {func(c *Config) { c.Limits.HostFlows = 10 }, packet.HostLimit, false},
		"a host's ports": {func(c *Config) { c.Limits.HostPorts = 10 }, packet.HostLimit, false},
	} {
		f := newFixture(t, c.limit)
		publics := map[string]string{}
		for i := range 10 {
			host := fmt.Sprint("10.0.0.2:", 6000+i)
			publics[f.out(testpacket.Spec{Src: host, Dst: server})] = host
		}
		_, cause := f.pass(packet.Upload, testpacket.Spec{Src: hostA, Dst: server})
		if cause != c.want || len(publics) != 10 {
			t.Errorf("%s: flow 11 is %v; %d ports in use", name, cause, len(publics))
		}
		if _, cause := f.pass(packet.Upload, testpacket.Spec{Src: hostB, Dst: server}); (cause != packet.Accepted) != c.othersToo {
			t.Errorf("%s: another host's flow is %v", name, cause)
		}
		for public, host := range publics {
			f.want("a running flow", f.in(testpacket.Spec{Src: server, Dst: public}), host)
		}
	}
}

func TestInboundFlowsCannotUseUpAHostsLimit(t *testing.T) {
	f := newFixture(t, func(c *Config) {
		c.Filtering = EndpointIndependent
		c.Limits.HostFlows = 10
	})
	public := f.out(testpacket.Spec{Src: hostA, Dst: server})
	for port := range 20 {
		want := map[bool]string{true: hostA, false: "host_limit"}[port < 5]
		f.want(fmt.Sprint("outsider ", port), f.in(testpacket.Spec{Src: fmt.Sprintf("192.0.2.%d:1", 1+port), Dst: public}), want)
	}
	f.out(testpacket.Spec{Src: hostA, Dst: "203.0.113.9:81"})
}

func TestWithoutAnAddressEverythingPassesUnchanged(t *testing.T) {
	f := newFixture(t, func(c *Config) {
		c.Address = netip.Addr{}
		c.Limits.Flows = 2
	})
	f.want("outbound", f.out(testpacket.Spec{Src: hostA, Dst: server}), hostA)
	f.want("inbound", f.in(testpacket.Spec{Src: server, Dst: hostB}), hostB)
	f.want("past the limit", f.in(testpacket.Spec{Proto: packet.TCP, Src: server, Dst: hostB}), hostB)
	_, udp := f.Activity(packet.Download, packet.BestEffort).ActiveFlows(0)
	if f.Len(0) != 2 || udp != 1 {
		t.Errorf("%d flows tracked, %d active on download", f.Len(0), udp)
	}
}

func TestActivityAgreesWithALogOfPackets(t *testing.T) {
	type lastPacket struct {
		at    time.Duration
		class packet.Class
	}
	f := newFixture(t)
	rng := rand.New(rand.NewPCG(3, 3))
	log := map[int]lastPacket{}
	for range 5000 {
		f.now += time.Duration(rng.ExpFloat64() * rng.ExpFloat64() * float64(100*time.Millisecond))
		flow := rng.IntN(20)
		dscp := packet.DSCP(46 * rng.IntN(2))
		f.out(testpacket.Spec{Proto: []packet.Proto{packet.TCP, packet.UDP}[flow%2], Src: fmt.Sprint("10.0.0.2:", 1+flow), DSCP: dscp, Flags: header.TCPFlagSyn})
		log[flow] = lastPacket{f.now, dscp.Class()}

		var want [2]int
		for flow, last := range log {
			if last.class == packet.EF && f.now/epochLength-last.at/epochLength <= 1 {
				want[flow%2]++
			}
		}
		tcp, udp := f.Activity(packet.Upload, packet.EF).ActiveFlows(f.now)
		if [2]int{tcp, udp} != want {
			t.Fatalf("at %v: %d TCP and %d UDP flows, want %v", f.now, tcp, udp, want)
		}
	}
}
