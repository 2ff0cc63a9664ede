package config

import (
	"net/netip"
	"slices"
	"time"

	"qrouter/router"
)

func readRoutes(root *table, sides []*side) (nextHops map[netip.Prefix]netip.Addr) {
	taken, nextHops := map[netip.Prefix]path{}, map[netip.Prefix]netip.Addr{}
	for _, s := range sides {
		for _, subnet := range s.subnets() {
			taken[subnet] = s.table.out.path
		}
	}
	for _, t := range root.tables("route") {
		to, hasTo := required(t, "to", ParseNetwork, "192.168.5.0/24")
		via, hasVia := required(t, "via", parseText, sides[len(sides)-1].device.Name)
		if !hasTo || !hasVia {
			continue
		}
		nextHop, _ := netip.ParseAddr(via)
		matches := slices.DeleteFunc(slices.Clone(sides), func(s *side) bool {
			return s.device.Name != via && !s.Address.Contains(nextHop) && !s.Address6.Contains(nextHop)
		})
		switch {
		case to.Bits() == 0:
			t.errorf("to", "the default route is always the WAN: remove this route")
		case taken[to] != nil:
			t.errorf("to", "%v is routed by %v already: remove one of the two", to, taken[to])
		case len(matches) == 0 && slices.ContainsFunc(sides, func(s *side) bool { return s.Kernel }), len(matches) == 1 && matches[0].Kernel:
			t.errorf("via", "behind a real interface the host's own routes count: remove this, and use `ip route add %v via ADDRESS`", to)
		case len(matches) != 1:
			t.errorf("via", "%q does not pick one side: give a side's tun, or an address in its subnet", via)
		case to.Addr().Is6() && !matches[0].Address6.IsValid():
			t.errorf("via", "%v has no IPv6: give it an address6", matches[0].table.out.path)
		default:
			matches[0].Routes = append(matches[0].Routes, to)
			taken[to] = t.out.path
			if nextHop.IsValid() {
				nextHops[to] = nextHop
			}
		}
	}
	return nextHops
}

// leadsToLAN reports whether some of a network is routed to a LAN, or may be.
func leadsToLAN(sides []*side, network netip.Prefix) bool {
	return slices.ContainsFunc(sides[1:], func(s *side) bool {
		isRouter := network.IsSingleIP() && (network.Addr() == s.Address.Addr() || network.Addr() == s.Address6.Addr())
		return s.Kernel || !isRouter && slices.ContainsFunc(append(s.subnets(), s.Routes...), network.Overlaps)
	})
}

func readForwarding(t *table, cfg *router.Config) {
	cfg.ClampMSS = get(t, "clamp_mss", parseBool, true)
	cfg.ErrorRate = get(t, "icmp_errors_per_second", intIn(0, 1_000_000), 100)
	cfg.Reassembly.Timeout = get(t, "fragment_timeout", parseDuration, 30*time.Second)
	cfg.Reassembly.Bytes = readTokens(t, "fragment_memory", link{rate: unshapedRate, mtu: defaultMTU}, 4<<20)
}

// readMulticast also returns the key enabled. A gateway needs no proxy: on the tc/eBPF attachment it carries multicast anyway.
func readMulticast(t *table, sides []*side, attach Attach) (m router.Multicast, enabled bool) {
	enabled, _ = optional(t, "enabled", parseBool)
	isGateway := slices.ContainsFunc(sides, func(s *side) bool { return s.Kernel })
	if enabled && isGateway && attach == AttachRoutes {
		t.errorf("enabled", "needs TUN devices on all sides, or wan.attach = \"wire\": routes leave multicast to the host, unshaped")
	}
	m.Enabled = enabled && !isGateway
	readLimit := func(key string, fallback int) int {
		parse := intIn(1, 1<<14)
		if m.Enabled {
			return get(t, key, parse, fallback)
		}
		limit, given := peek(t, key, parse)
		if given && (isGateway || !t.has("enabled")) {
			t.errorf(key, "has no effect without enabled = true and TUN sides: remove it")
		}
		return limit
	}
	m.MaxMemberships = readLimit("max_memberships", 1024)
	m.MaxHostGroups = readLimit("max_host_groups", 128)
	return m, enabled
}
