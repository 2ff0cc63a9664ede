package router

import (
	"net/netip"
	"slices"

	"qrouter/internal/structure/span"
)

// hop is where an address lives: the index of a side, or one of these.
type hop int

const (
	self        hop = -1 // one of the router's own addresses
	nowhere     hop = -2 // not a routable unicast address
	unreachable hop = -3 // beyond a WAN that has no address of that version
)

func (h hop) isLAN() bool { return h > wan }

// unroutable is what may be neither source nor destination: the networks of
// RFC 1812, section 5.3.7, and RFC 4291, with multicast and link-local addresses.
var unroutable = []string{"0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3", "::/96", "fe80::/9", "ff00::/8"}

type route struct {
	span.Range
	hostBits int
	hop      hop
}

func newRoute(p netip.Prefix, to hop) route {
	return route{span.OfPrefix(p), p.Addr().BitLen() - p.Bits(), to}
}

func hostRoute(n span.Number, to hop) route { return route{Range: span.Only(n), hop: to} }

func routesOf(sides []Side) []route {
	beyond := func(all string, own netip.Prefix) route {
		if own.IsValid() {
			return newRoute(netip.MustParsePrefix(all), wan)
		}
		return newRoute(netip.MustParsePrefix(all), unreachable)
	}
	routes := []route{beyond("::/0", sides[wan].Address6), beyond("0.0.0.0/0", sides[wan].Address)}
	for _, prefix := range unroutable {
		routes = append(routes, newRoute(netip.MustParsePrefix(prefix), nowhere))
	}
	var own []route // last, to win among host routes
	for i, side := range sides {
		for _, prefix := range side.Routes {
			routes = append(routes, newRoute(prefix, hop(i)))
		}
		for _, prefix := range []netip.Prefix{side.Address, side.Address6} {
			if !prefix.IsValid() {
				continue
			}
			subnet := newRoute(prefix, hop(i))
			routes = append(routes, subnet)
			own = append(own, hostRoute(span.OfAddr(prefix.Addr()), self))
			if prefix.Addr().Is4() && subnet.hostBits > 1 {
				own = append(own, hostRoute(subnet.Last, nowhere)) // its broadcast address (RFC 2644)
			}
		}
	}
	return append(routes, own...)
}

// routeTable is the address space cut into spans that each lead to one hop.
// Longest-prefix matching is settled when it is built; a lookup is a binary search.
type routeTable struct {
	spans span.Spans
	hops  []hop
	// recent is a direct-mapped cache, indexed by the address's last byte, which spares most packets the
	// search.
	recent *[256]recentRoute
}

type recentRoute struct {
	to  span.Number
	hop hop
}

func (c *Config) routeTable() routeTable {
	var local []netip.Prefix
	for _, alias := range c.NAT.Aliases {
		local = append(local, netip.PrefixFrom(alias.Address, alias.Address.BitLen()))
	}
	if c.Splice != nil {
		local = append(local, c.Splice.Local...)
	}
	return newRouteTable(c.Sides, local...)
}

// newRouteTable builds the table. local are further addresses of the router's, beside those of its
// sides.
func newRouteTable(sides []Side, local ...netip.Prefix) routeTable {
	routes := routesOf(sides)
	for _, prefix := range local {
		if prefix.IsValid() {
			routes = append(routes, newRoute(prefix, self))
		}
	}
	var ranges []span.Range
	for _, r := range routes {
		ranges = append(ranges, r.Range)
	}
	t := routeTable{spans: span.Cut(ranges), recent: new([256]recentRoute)}
	t.hops = make([]hop, t.spans.Len())

	slices.SortStableFunc(routes, func(a, b route) int { return b.hostBits - a.hostBits })
	for _, r := range routes { // longer prefixes overwrite shorter ones
		for i := range t.spans.Within(r.Range) {
			t.hops[i] = r.hop
		}
	}
	t.recent[0].hop = t.hops[0] // an empty cache entry reads as the address ::, which only slot 0 is asked for
	return t
}

func (t *routeTable) lookup(a netip.Addr) hop {
	if a.Is4In6() {
		return nowhere // or an IPv6 packet could pass for IPv4
	}
	to := span.OfAddr(a)
	recent := &t.recent[uint8(to.Low)]
	if recent.to != to {
		*recent = recentRoute{to, t.hops[t.spans.Find(to)]}
	}
	return recent.hop
}
