package config

import (
	"fmt"
	"net/netip"

	"qrouter/packet"
)

// Way is how a side's packets reach the router.
type Way uint8

// The ways.
const (
	TUN      Way = iota // a device of its own
	Routes              // a real interface, by policy routing
	Netstack            // the sockets of this process, for exec
)

// Side is how one side is attached.
type Side struct {
	Way    Way
	Device Device
	// Interface counts for Routes.
	Interface Interface
}

// Device describes a TUN device and the kernel's end of it.
type Device struct {
	Name    string
	MTU     int
	Offload bool
	// Namespace is a name or path. If empty, the device stays in this process's.
	Namespace string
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

// StandInPrefix begins the name of each device that stands in for an interface.
const StandInPrefix = "qr-"

// StandInName returns the name of that device for a side. The WAN is side 0.
func StandInName(side int) string {
	if side == 0 {
		return StandInPrefix + "wan"
	}
	return fmt.Sprint(StandInPrefix, "lan", side)
}

// Placeholder is RFC 7600's dummy address. It stands in for a WAN address that is not known yet.
var Placeholder = netip.AddrFrom4([4]byte{192, 0, 0, 8})

// SharedPorts are the NAT's on a real WAN: IANA's dynamic ports, but for the last, which no routing rule can name.
var SharedPorts = packet.Range{First: 49152, Last: 65534}
