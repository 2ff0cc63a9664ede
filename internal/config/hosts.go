package config

import (
	"maps"
	"slices"
)

// Identify is the key that says who counts as one host.
type Identify string

// Its values.
const (
	ByDevice  Identify = "device"
	ByAddress Identify = "address"
)

func (c *Spec) readHosts(t *table) {
	c.Identify = ByDevice
	if identify, ok := optional(t, "identify", oneOf(ByDevice, ByAddress)); ok {
		c.Identify = identify
	}
	if name, ok := optional(t, "lease_file", parseText); ok {
		c.LeaseFile = t.resolve("lease_file", name)
	}
}

// checkHosts finds the devices that are named where the router sees no MAC address. It comes after all keys that may name one.
func (c *Spec) checkHosts(t *table) {
	uses := func(kinds ...deviceKind) bool {
		return slices.ContainsFunc(slices.Collect(maps.Keys(c.devices.used)), func(name string) bool { return slices.Contains(kinds, c.devices.kindOf(name)) })
	}
	why := "TUN devices have none"
	if c.Identify == ByAddress {
		why = `hosts.identify is "address"`
	}
	switch {
	case !uses(byMAC, byPinnedName, byLeasedName), c.Identify == ByDevice && (c.IsGateway() || c.inputs.node != nil):
	case c.LeaseFile != "":
		c.Warnings = append(c.Warnings, "a device's name or MAC address stands for its leased IPv4 address alone, and not for its IPv6 addresses: the router sees no MAC addresses, since "+why)
	case c.Identify == ByAddress:
		t.errorf("identify", `is "address", so a key cannot name a MAC address or a [[device]]: give IP addresses, or remove this key`)
	default:
		c.Warnings = append(c.Warnings, "a MAC address has no effect, since "+why)
	}
}

// HasLAN is false for `qrouter shape`, and for a lab's host.
func (c *Spec) HasLAN() bool { return !c.inputs.withoutLAN }
