package router

import (
	"net/netip"
	"testing"
)

func TestRecentRoutesThatShareAPlaceStayApart(t *testing.T) {
	routes := newRouteTable(testConfig().Sides)
	for range 2 {
		for _, c := range []struct {
			address string
			want    hop
		}{
			{"::", nowhere}, // the same as an empty place
			{"10.0.0.1", self}, {"203.0.113.1", wan}, {"192.168.0.1", lan0}, {"192.168.0.1", lan0}, {"192.168.5.1", lan1},
			{"127.0.0.1", nowhere}, {"fd00::101", lan0}, {"10.0.0.1", self}, {"::ffff:10.0.0.1", nowhere},
		} {
			got := routes.lookup(netip.MustParseAddr(c.address))
			if got != c.want {
				t.Errorf("%s leads to %d, want %d", c.address, got, c.want)
			}
		}
	}
}
