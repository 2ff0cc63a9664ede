package config

import (
	"cmp"
	"math"
	"time"

	"qrouter/internal/attach/routes"
	"qrouter/nat"
	"qrouter/packet"
)

func readNAT(root *table, sides []*side) nat.Config {
	t := root.table("nat")
	var cfg nat.Config
	enabled := get(t, "enabled", parseBool, true)
	if enabled {
		cfg.Address = cmp.Or(sides[0].Address.Addr(), routes.Placeholder)
	}
	behaviour := oneOf(nat.EndpointIndependent, nat.AddressDependent, nat.AddressAndPortDependent)
	cfg.Mapping = get(t, "mapping", behaviour, nat.EndpointIndependent)
	cfg.Filtering = get(t, "filtering", behaviour, nat.AddressAndPortDependent)
	cfg.FilterIPv6 = get(t, "filter_ipv6", parseBool, enabled)
	ports := packet.Range{First: 1, Last: math.MaxUint16}
	if sides[0].Kernel {
		ports = routes.DefaultPorts
	}
	cfg.Ports = get(t, "ports", parsePorts, ports)

	const mostFlows = 1 << 26
	cfg.Limits.Flows = get(t, "max_flows", intIn(1, mostFlows), 1<<18)
	cfg.Limits.HostFlows = get(t, "max_host_flows", intIn(1, mostFlows), (cfg.Limits.Flows+1)/2)
	cfg.Limits.HostPorts = get(t, "max_host_ports", intIn(1, math.MaxUint16), int(cfg.Ports.Last-cfg.Ports.First)/2+1)

	// The least that RFC 5382 and RFC 5508 allow, and what RFC 4787 recommends.
	cfg.Timeouts = nat.Timeouts{
		UDP:            get(t, "udp_timeout", parseDuration, 5*time.Minute),
		ICMP:           get(t, "icmp_timeout", parseDuration, time.Minute),
		TCPOpening:     get(t, "tcp_opening_timeout", parseDuration, 4*time.Minute),
		TCPEstablished: get(t, "tcp_established_timeout", parseDuration, 2*time.Hour+4*time.Minute),
		TCPClosing:     get(t, "tcp_closing_timeout", parseDuration, 4*time.Minute),
	}

	for _, forward := range root.tables("forward") {
		if !enabled {
			forward.complain("port", "with NAT off every port is reachable as it is: remove this forward")
		}
		cfg.Forwards = append(cfg.Forwards, readForward(forward, sides, cfg.Forwards)...)
	}
	for _, allow := range root.tables("allow") {
		cfg.Pinholes = append(cfg.Pinholes, readPinholes(allow, sides)...)
	}
	return cfg
}
