package portmap

import (
	"net/netip"
	"testing"

	"qrouter/packet"
)

// testdata/dee2792.leases was written by that commit, for natpmpc and upnpc.
func TestAReleasedLeasesFileOpensWhole(t *testing.T) {
	leases, err := Load("testdata/dee2792.leases")
	if err != nil || len(leases) != 2 {
		t.Fatalf("%+v: %v", leases, err)
	}
	if l := leases[0]; l.Proto != packet.UDP || l.Port != 5000 || l.To != netip.MustParseAddrPort("10.0.0.2:5000") || l.By != "nat-pmp" || l.Expires.Year() != 2026 {
		t.Errorf("%+v", l)
	}
	if l := leases[1]; l.Proto != packet.TCP || l.Port != 6001 || l.To.Port() != 6000 || l.By != "upnp" || l.Description != "a game" {
		t.Errorf("%+v", l)
	}
}
