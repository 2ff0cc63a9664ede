package config

import (
	"slices"

	"qrouter/qdisc"
	"qrouter/router"
)

// Identify is the key that says who counts as one host.
type Identify string

// Its values.
const (
	ByDevice  Identify = "device"
	ByAddress Identify = "address"
)

// readHosts comes after the sides and the shares.
func (c *Spec) readHosts(t *table) {
	c.Identify = ByDevice
	if identify, ok := optional(t, "identify", oneOf(ByDevice, ByAddress)); ok {
		c.Identify = identify
	}
	if name, ok := optional(t, "lease_file", parseText); ok {
		c.LeaseFile = t.resolve("lease_file", name)
	}
	switch {
	case !c.sharesNameMACs():
	case c.Identify == ByAddress:
		t.errorf("identify", `is "address", so a [[share]] cannot name a MAC address: give its IP addresses, or remove this key`)
	case !c.IsGateway() && c.inputs.node == nil:
		c.Warnings = append(c.Warnings, "a MAC address in a [[share]] has no effect, since TUN devices have none")
	}
}

func (c *Spec) sharesNameMACs() bool {
	return slices.ContainsFunc(c.Router.Ceilings, func(l router.HostRateLimit) bool { return len(l.MACs) > 0 }) ||
		slices.ContainsFunc(c.Router.Pipelines[0].Shares, func(s qdisc.Share) bool { return len(s.MACs) > 0 })
}

// HasLAN is false for `qrouter shape`, and for a lab's host.
func (c *Spec) HasLAN() bool { return !c.inputs.withoutLAN }
