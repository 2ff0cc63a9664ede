package nat

import (
	"fmt"
	"net/netip"
	"testing"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func withLowPorts(c *Config) {
	c.Ports = packet.Range{First: 1024, Last: 65535}
	c.LowPorts = true
	c.Limits = Limits{5000, 5000, 5000}
}

// portOf returns the WAN port of a flow from the n-th LAN host.
func (f *fixture) portOf(n int, from uint16) uint16 {
	f.t.Helper()
	src := fmt.Sprintf("10.0.%d.%d:%d", n/200, 2+n%200, from)
	return netip.MustParseAddrPort(f.out(testpacket.Spec{Src: src, Dst: server})).Port()
}

func TestALowPortIsKeptOrReplacedFromTheRangeThatLinuxUses(t *testing.T) {
	for from, want := range map[uint16]packet.Range{
		123:  {First: 1, Last: 511},
		511:  {First: 1, Last: 511},
		512:  {First: 600, Last: 1023},
		1023: {First: 600, Last: 1023},
		1024: {First: 1024, Last: 65535},
	} {
		f := newFixture(t, withLowPorts)
		first := f.portOf(0, from)
		if first != from {
			t.Errorf("the first user of %d has %d", from, first)
		}
		for n := 1; n < 400; n++ {
			port := f.portOf(n, from)
			if !want.Contains(port) {
				t.Fatalf("user %d of %d has %d, want one of %v", n, from, port, want)
			}
		}
	}
}

func TestAHighPortStandsInOnlyOnceTheLowOnesAreUsedUp(t *testing.T) {
	f := newFixture(t, withLowPorts)
	for n := range 1030 {
		port := f.portOf(n, 123)
		if isWellKnown(port) != (n < 1023) {
			t.Fatalf("host %d has port %d", n, port)
		}
	}
}

func TestLowPortsSpareTheHostsServersAndCanBeTurnedOff(t *testing.T) {
	f := newSpliced(t, listeners{123: true}, withLowPorts)
	ntp := f.portOf(0, 123)
	ike := f.portOf(0, 500)
	if ntp == 123 || !isWellKnown(ntp) || ike != 500 {
		t.Errorf("123 has become %d, and 500 %d", ntp, ike)
	}
	cfg := f.cfg
	cfg.LowPorts = false
	f.Reconfigure(cfg, f.now)
	f.want("a running flow", f.arrives(server, "198.51.100.1:500"), "10.0.0.2:500")
	nfs := f.portOf(0, 800)
	if isWellKnown(nfs) {
		t.Errorf("a new flow has port %d", nfs)
	}
}
