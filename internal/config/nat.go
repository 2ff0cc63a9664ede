package config

import (
	"cmp"
	"math"
	"net/netip"

	"qrouter/nat"
)

func readNAT(t *table, sides []*side, attach Attach) (cfg nat.Config, exempt []netip.Prefix) {
	enabled := get(t, "enabled", parseBool, true)
	if enabled {
		cfg.Address = cmp.Or(sides[0].Address.Addr(), Placeholder)
	}
	exempt = readExempt(t, enabled)
	behaviour := oneOf(nat.EndpointIndependent, nat.AddressDependent, nat.AddressAndPortDependent)
	cfg.Mapping = get(t, "mapping", behaviour, nat.EndpointIndependent)
	cfg.Filtering = get(t, "filtering", behaviour, nat.AddressAndPortDependent)
	cfg.FilterIPv6 = get(t, "filter_ipv6", parseBool, enabled)
	if attach != AttachRoutes {
		cfg.Ports = wirePorts
	} else if sides[0].Kernel {
		cfg.Ports = SharedPorts
	}
	cfg.Ports = get(t, "ports", parsePorts, cfg.WithDefaults().Ports)
	cfg.LowPorts = get(t, "low_ports", parseBool, attach != AttachRoutes && !t.has("ports"))
	if cfg.LowPorts && attach == AttachRoutes && sides[0].Kernel {
		t.errorf("low_ports", "needs tc/eBPF mode, since policy routing would take these ports from the host's servers: remove this key")
	}

	const mostFlows = 1 << 26
	cfg.Limits.Flows = get(t, "max_flows", intIn(1, mostFlows), cfg.WithDefaults().Limits.Flows)
	usual := cfg.WithDefaults()
	cfg.Limits.HostFlows = get(t, "max_host_flows", intIn(1, mostFlows), usual.Limits.HostFlows)
	cfg.Limits.HostPorts = get(t, "max_host_ports", intIn(1, math.MaxUint16), usual.Limits.HostPorts)
	cfg.Timeouts = nat.Timeouts{
		UDP:            get(t, "udp_timeout", parseDuration, usual.Timeouts.UDP),
		ICMP:           get(t, "icmp_timeout", parseDuration, usual.Timeouts.ICMP),
		TCPOpening:     get(t, "tcp_opening_timeout", parseDuration, usual.Timeouts.TCPOpening),
		TCPEstablished: get(t, "tcp_established_timeout", parseDuration, usual.Timeouts.TCPEstablished),
		TCPClosing:     get(t, "tcp_closing_timeout", parseDuration, usual.Timeouts.TCPClosing),
	}
	return cfg, exempt
}

func readExempt(t *table, translates bool) []netip.Prefix {
	networks := list(t, "exempt", ParseNetwork)
	for _, network := range networks {
		switch {
		case !translates:
			t.errorf("exempt", "with NAT off nothing is translated: remove this key")
		case !network.Addr().Is4():
			t.errorf("exempt", "%v is not IPv4: IPv6 is never translated, and [[allow]] opens its ports", network)
		}
	}
	return networks
}
