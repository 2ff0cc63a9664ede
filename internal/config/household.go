package config

import (
	"net/netip"
	"slices"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// AutoRate says how the rates follow a line whose speed varies.
type AutoRate struct {
	// Least is 0 for a direction whose rate is fixed.
	Least      [packet.NumDirections]qdisc.Rate
	Reflectors []netip.Addr
	// Threshold is the added delay that lowers a rate, or 0 to go by the line's jitter.
	Threshold time.Duration
}

// On reports whether any rate moves.
func (a AutoRate) On() bool { return a.Least != [packet.NumDirections]qdisc.Rate{} }

// MaxReflectors bounds the time that a vote takes.
const MaxReflectors = 8

// ParseReflector parses the address of one.
func ParseReflector(text string) (netip.Addr, error) {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Is6() {
		return ipv6.parseNodeAddress(text)
	}
	return ipv4.parseNodeAddress(text)
}

func readAutoRate(root *table, directions [packet.NumDirections]*table, pipelines *[packet.NumDirections]qdisc.Config) (a AutoRate) {
	t := root.table("auto_rate")
	a.Reflectors = slices.Compact(slices.SortedFunc(slices.Values(list(t, "reflectors", ParseReflector)), netip.Addr.Compare))
	if len(a.Reflectors) > MaxReflectors {
		t.errorf("reflectors", "there are %d, and at most %d can be", len(a.Reflectors), MaxReflectors)
	}
	for d, direction := range directions {
		least, given := optional(direction, "min_rate", parseRate)
		switch most := pipelines[d].Shaper.Rate; {
		case !given:
		case direction.depth("rate") < direction.depth("min_rate") && most <= least: // a higher layer has fixed the rate
		case most <= least:
			direction.errorf("min_rate", "needs a rate above it, as the ceiling")
		case !t.has("reflectors") || len(a.Reflectors) == 0:
			direction.errorf("min_rate", `needs hosts to ping: add a table [auto_rate] with a line such as reflectors = ["198.51.100.2"]`)
		default:
			a.Least[d] = least
		}
	}
	if a.Threshold, _ = optional(t, "threshold", parseDuration); t.has("threshold") && !directions[0].has("min_rate") && !directions[1].has("min_rate") {
		t.errorf("threshold", "has no effect without a min_rate: give [upload] or [download] one")
	}
	return a
}

// PipelinesAt returns those of a config, with the thresholds and contracts that would follow from other rates. 0 leaves one alone.
func (c *Config) PipelinesAt(rates [packet.NumDirections]qdisc.Rate) [packet.NumDirections]qdisc.Config {
	if rates == [packet.NumDirections]qdisc.Rate{} {
		return c.Router.Pipelines
	}
	r := c.inputs
	r.derivedAt = rates
	other, err := r.compile(r.inForce, false)
	if err != nil { // a key of the file does not agree with that rate
		return c.Router.Pipelines
	}
	return other.Router.Pipelines
}

// PortMapping says who may ask for forwards.
type PortMapping struct {
	// Sides are the indexes of the LANs that may. There are none if it is off.
	Sides         []int
	PCP, UPnP     bool
	LowPorts      bool
	MaxHostLeases int
	MaxLifetime   time.Duration
}

// MaxLeases bounds the forwards that a packet may have to be compared with.
const MaxLeases = 512

func readPortMapping(t *table, sides []*side, translates bool) (p PortMapping) {
	if enabled, _ := optional(t, "enabled", parseBool); !enabled {
		for _, key := range []string{"lans", "pcp", "upnp", "allow_low_ports", "max_host_leases", "max_lifetime"} {
			if _, _, given := t.find(key); given && !t.has("enabled") { // beside enabled = false they may stay
				t.errorf(key, "has no effect without enabled = true: add that")
			}
		}
		return p
	}
	if !translates {
		t.errorf("enabled", "with NAT off every port is reachable as it is: remove this table")
	}
	return readMappingKeys(t, sides)
}

func readMappingKeys(t *table, sides []*side) (p PortMapping) {
	named := condition(t, "lans", parseText)
	isNamed := func(s *side, name string) bool {
		subnet, _ := netip.ParsePrefix(name)
		return name == s.real.Name || !s.Kernel && name == s.device.Name || subnet.IsValid() && (subnet == s.real.Subnet || subnet == s.Address.Masked())
	}
	for i, s := range sides {
		if i > 0 && (len(sides) == 2 || slices.ContainsFunc(named, func(name string) bool { return isNamed(s, name) })) {
			p.Sides = append(p.Sides, i)
		}
	}
	for _, name := range named {
		if !slices.ContainsFunc(sides[1:], func(s *side) bool { return isNamed(s, name) }) {
			t.errorf("lans", "%q is no LAN: give the interface, tun or subnet of a [[lan]]", name)
		}
	}
	if len(named) == 0 && len(sides) > 2 {
		t.errorf("lans", `is missing, and there are several: name those that may open ports, as in lans = ["eth1"]`)
	}
	p.PCP, p.UPnP = get(t, "pcp", parseBool, true), get(t, "upnp", parseBool, true)
	if !p.PCP && !p.UPnP {
		t.errorf("upnp", "is off, and so is pcp: set enabled = false in their place")
	}
	p.LowPorts = get(t, "allow_low_ports", parseBool, false)
	p.MaxHostLeases = get(t, "max_host_leases", intIn(1, MaxLeases), 32)
	p.MaxLifetime = get(t, "max_lifetime", parseDuration, 7*24*time.Hour) // as in version 2 of the IGD
	if p.MaxLifetime < time.Second {
		t.errorf("max_lifetime", "is less than the second in which leases are counted")
	}
	return p
}

func readLeaseFile(t *table) string {
	if name, ok := optional(t, "lease_file", parseText); ok {
		return t.resolve("lease_file", name)
	}
	return ""
}
