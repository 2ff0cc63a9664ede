package config

import (
	"fmt"
	"net/netip"
	"slices"

	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

// AttachMode is how a side's packets reach the router.
type AttachMode uint8

// The attach modes.
const (
	TUN      AttachMode = iota // a device of its own
	Routes                     // a real interface, by policy routing
	Wire                       // a real interface, by tc/eBPF filters on it
	Netstack                   // the sockets of this process, for exec
)

func (m AttachMode) String() string { return [...]string{"tun", "routes", "wire", "sockets"}[m] }

// Side is how one side is attached.
type Side struct {
	Mode   AttachMode
	Device Device
	// Interface counts for Routes and Wire. With Wire the last side is the host, and has none.
	Interface Interface
}

// Device describes a TUN device and the kernel's end of it.
type Device struct {
	Name    string
	MTU     int
	Offload bool
	// NoIPv6 keeps the kernel from speaking IPv6 on a device whose packets only tc filters send and take.
	NoIPv6 bool
	// Namespace is a name or path. If empty, the device stays in this process's.
	Namespace string
	// Persistent leaves the device to end with its namespace, which for many is much quicker.
	Persistent bool
	// Peers are the addresses that the kernel's end gets.
	Peers []netip.Prefix
	// Routes are given to the kernel, to lead into the device.
	Routes []netip.Prefix
}

// Interface picks a real interface by name, or by an address in a subnet.
type Interface struct {
	Name   string
	Subnet netip.Prefix
}

// TUNPrefix begins the name of each TUN device that carries a real interface's packets.
const TUNPrefix = "qr-"

// TUNName returns the name of that device for a side. The WAN is side 0.
func TUNName(side int) string {
	if side == 0 {
		return TUNPrefix + "wan"
	}
	return fmt.Sprint(TUNPrefix, "lan", side)
}

// HostName is the name of that last side.
const HostName = "host"

// Placeholder is RFC 7600's dummy address. It stands in for a WAN address that is not known yet.
var Placeholder = netip.AddrFrom4([4]byte{192, 0, 0, 8})

// The NAT's usual ports on a real WAN.
var (
	// SharedPorts are IANA's dynamic ports, but for the last, which no routing rule can name.
	SharedPorts = packet.Range{First: 49152, Last: 65534}
	// wirePorts leave the host all of its own, since the tc/eBPF attachment tells flows apart by both ends.
	wirePorts = packet.Range{First: 1024, Last: 65535}
)

// AttachedBy returns the Spec of a gateway in that attach mode.
func (c *Spec) AttachedBy(mode AttachMode) *Spec {
	return c.adjusted(func(c *Spec) { c.attachBy(mode) })
}

func (c *Spec) attachBy(mode AttachMode) {
	for i, side := range c.Router.Sides {
		if side.Kernel {
			c.Sides[i].Mode = mode
			c.Sides[i].Device.NoIPv6 = mode == Wire
		}
	}
	if mode == Routes && c.wantsMulticast {
		c.Warnings = append(c.Warnings, "multicast.enabled has no effect on routes, which leave multicast to the host, unshaped")
	}
	table := &c.Router.NAT
	if mode == Routes && c.Router.Sides[0].Kernel {
		table.LowPorts = false // the router binds each port that it uses, so no server could start on it
	}
	switch {
	case mode == Wire:
		device := c.Sides[0].Device
		device.Name = TUNPrefix + HostName
		c.Sides = append(c.Sides, Side{Mode: Wire, Device: device})
		c.Router.Sides = append(slices.Clone(c.Router.Sides), router.Side{Kernel: true, MTU: defaultMTU})
	case c.Router.Sides[0].Kernel && table.Ports == wirePorts:
		table.Ports = SharedPorts
		if newDocument(append([]Layer{{}}, c.inputs.layers...)...).table("nat").has("ports") {
			c.Warnings = append(c.Warnings, fmt.Sprintf("nat.ports is %v instead, since under policy routing the host needs the lower ports for its own connections", SharedPorts))
		}
		if table.Limits.HostPorts == (nat.Config{Ports: wirePorts}).WithDefaults().Limits.HostPorts {
			table.Limits.HostPorts = nat.Config{Ports: SharedPorts}.WithDefaults().Limits.HostPorts
		}
	}
}

// IsGateway reports whether any side is a real interface.
func (c *Spec) IsGateway() bool {
	return slices.ContainsFunc(c.Router.Sides, func(s router.Side) bool { return s.Kernel })
}

// Attach is the key that says how a gateway is attached.
type Attach string

// Its values.
const (
	AttachAuto   Attach = "auto"
	AttachWire   Attach = "wire"
	AttachRoutes Attach = "routes"
)

// readAttach has only routes to offer where a side is a TUN device, to which no tc filter could lead.
func readAttach(sides []*side) Attach {
	wan := sides[0].table
	if !sides[0].Kernel {
		if _, given := peek(wan, "attach", parseText); given {
			wan.errorf("attach", "is for a real interface: remove this key")
		}
		return AttachRoutes
	}
	chosen := get(wan, "attach", oneOf(AttachAuto, AttachWire, AttachRoutes), AttachAuto)
	if i := slices.IndexFunc(sides, func(s *side) bool { return !s.Kernel }); i >= 0 {
		if chosen == AttachWire {
			wan.errorf("attach", `"wire" needs real interfaces, and %v is a TUN device: use "routes"`, sides[i].table.out.path)
		}
		return AttachRoutes
	}
	return chosen
}
