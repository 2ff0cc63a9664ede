package nat

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func (f *fixture) list() (all []Record) {
	var at Cursor
	for page, more := make([]Record, 3), true; more; all = append(all, page...) {
		page, more = f.List(&at, page, f.now)
	}
	slices.SortFunc(all, func(a, b Record) int { return a.LAN.Compare(b.LAN) })
	return all
}

func TestRestoredFlowsAreTheSameAndExpireOnTime(t *testing.T) {
	old := newFixture(t)
	publics := map[string]string{}
	for i := range 10 {
		old.now += time.Second
		host := fmt.Sprintf("10.0.0.%d:5000", 2+i)
		publics[host] = old.out(testpacket.Spec{Src: host, Dst: server, DSCP: 46})
	}
	old.out(testpacket.Spec{Proto: packet.TCP, Src: "10.0.0.99:1", Dst: server, Flags: syn})

	f := newFixture(t)
	n := f.Restore(old.list(), 0)
	if n != 11 || !slices.Equal(f.list(), old.list()) {
		t.Fatalf("%d restored:\n%+v\nwant\n%+v", n, f.list(), old.list())
	}
	f.now = testTimeouts.UDP - 5*time.Second
	for host, public := range publics {
		want := map[bool]string{true: host, false: "unsolicited"}[netip.MustParseAddrPort(host).Addr().As4()[3] > 6]
		f.want("after 295 s", f.in(testpacket.Spec{Src: server, Dst: public}), want)
	}
}

func TestReconfiguringLosesNoFlow(t *testing.T) {
	forward := func(port uint16, to string) Forward {
		return Forward{Proto: packet.UDP, Ports: packet.Range{First: port, Last: port}, To: netip.MustParseAddrPort(to)}
	}
	f := newFixture(t, func(c *Config) { c.Forwards = []Forward{forward(80, "10.0.0.8:1"), forward(81, "10.0.0.8:2")} })
	flows := map[string]string{"80": "10.0.0.8:1", "81": "10.0.0.8:2", "5000": hostA, "6000": "10.0.0.2:6000"}
	check := func() {
		for port, lan := range flows {
			f.want("outbound", f.out(testpacket.Spec{Src: lan, Dst: server}), "198.51.100.1:"+port)
			f.want("inbound", f.in(testpacket.Spec{Src: server, Dst: "198.51.100.1:" + port}), lan)
		}
	}
	check()

	cfg := f.cfg
	cfg.Ports = packet.Range{First: 4000, Last: 5000}
	cfg.Filtering = EndpointIndependent
	cfg.Forwards = []Forward{forward(80, "10.0.0.9:1"), forward(5000, "10.0.0.9:2")}
	f.Reconfigure(cfg, f.now)
	check()
	for port, want := range map[string]string{"80": "10.0.0.9:1", "81": "unsolicited", "5000": "10.0.0.9:2", "6000": "unsolicited"} {
		f.want("a newcomer to "+port, f.in(testpacket.Spec{Src: otherHost, Dst: "198.51.100.1:" + port}), want)
	}
	space := &f.mappings.spaces[udpSpace]
	if f.Len(time.Hour)+len(space.pinned)+len(space.byKey) != 0 {
		t.Error("state is left after the last flow")
	}
}

// busyHost uses all ports that are not a multiple of four.
type busyHost map[uint16]bool

func (h busyHost) Claim(_ packet.Proto, port uint16) bool {
	if port%4 == 0 {
		h[port] = true
	}
	return h[port]
}

func (h busyHost) Release(_ packet.Proto, port uint16) { delete(h, port) }

func TestOnlyClaimedPortsAreAllocated(t *testing.T) {
	host := busyHost{}
	f := newFixture(t, func(c *Config) { c.Host = host })
	for i := range 50 {
		public := netip.MustParseAddrPort(f.out(testpacket.Spec{Src: fmt.Sprint("10.0.0.2:", 5002+2*i)}))
		if !host[public.Port()] {
			t.Errorf("allocated %v", public)
		}
	}
	f.Len(time.Hour)
	if len(host) != 0 || len(f.mappings.spaces[udpSpace].free.classes[0]) != (65536-1024)/2 {
		t.Errorf("%d ports are still claimed, or some were lost", len(host))
	}
}

func TestAFlowThatHasNotCrossedTheLinkIsListedInTheClassOfItsDSCP(t *testing.T) {
	f := newFixture(t)
	f.out(testpacket.Spec{Src: "10.0.0.2:5000", Dst: server})
	if class := f.list()[0].Class; class != packet.BestEffort {
		t.Errorf("it is in class %v", class)
	}
}
