package nat

import (
	"fmt"
	"net/netip"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

// twoServices opens ports 80 and 81 of one host, which may have 200 flows from outside.
func twoServices(c *Config) {
	ports := packet.Range{First: 80, Last: 81}
	c.Limits.HostFlows = 400
	c.Forwards = []Forward{{Proto: packet.TCP, Ports: ports, To: netip.MustParseAddrPort("10.0.0.2:80")}}
	c.Pinholes = []Pinhole{{Proto: packet.TCP, Ports: ports, To: netip.MustParsePrefix("fd00::2/128")}}
}

func tcp(src, dst string, flags header.TCPFlags) testpacket.Spec {
	return testpacket.Spec{Proto: packet.TCP, Src: src, Dst: dst, Flags: flags}
}

func TestWhatAHostRefusesLeavesNoFlow(t *testing.T) {
	for _, flags := range []header.TCPFlags{ack, syn} {
		f := newFixture(t, twoServices)
		for port := range 1000 {
			remoteHost := fmt.Sprint("192.0.2.1:", 1+port)
			f.want("the probe", f.in(tcp(remoteHost, "198.51.100.1:80", flags)), "10.0.0.2:80")
			f.want("its reset", f.out(tcp("10.0.0.2:80", remoteHost, rst)), "198.51.100.1:80")
		}
		n := f.Len(f.now)
		if n != 0 {
			t.Errorf("%v: %d flows are left", flags, n)
		}
	}
}

func TestAFloodFromOutsideLeavesRoomForOthers(t *testing.T) {
	for name, c := range map[string]struct {
		flood, target  string
		admitted       int
		visitor, wants string
	}{
		"one remote host":    {"192.0.2.1:%d", "198.51.100.1:80", 150, "192.0.2.2:1", "198.51.100.1:80"},
		"one IPv6 network":   {"[2001:db8:1::%d]:1", "[fd00::2]:80", 150, "[2001:db8:2::1]:1", "[fd00::2]:80"},
		"forged at one port": {"[2001:db8:%d::1]:1", "[fd00::2]:80", 175, "192.0.2.2:1", "198.51.100.1:81"},
	} {
		f := newFixture(t, twoServices)
		for i := range 1000 {
			f.in(tcp(fmt.Sprintf(c.flood, 1+i), c.target, syn))
		}
		n := f.Len(f.now)
		if n != c.admitted {
			t.Errorf("%s: %d flows, want %d", name, n, c.admitted)
		}
		if _, cause := f.pass(in, tcp(c.visitor, c.wants, syn)); cause != packet.Accepted {
			t.Errorf("%s: the next visitor is refused: %v", name, cause)
		}
	}
}
