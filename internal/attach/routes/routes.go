// Package routes puts the router behind real interfaces, with policy routing alone.
//
// Each interface gets a TUN device. The kernel forwards into it what the router
// is to see, and forwards on what the router writes:
//
//	upload:   eth1 → qr-lan1 → router → qr-wan → eth0
//	download: eth0 → qr-wan → router → qr-lan1 → eth1
//
// The host keeps its addresses and routes. rules_linux.go has the rules.
package routes

import (
	"fmt"
	"net/netip"

	"qrouter/packet"
)

// Interface picks a real interface by name, or by an address in a subnet.
type Interface struct {
	Name   string
	Subnet netip.Prefix
}

// DevicePrefix begins the name of each device that stands in for an interface.
const DevicePrefix = "qr-"

// DeviceName returns the name of the device for a side. The WAN is side 0.
func DeviceName(side int) string {
	if side == 0 {
		return DevicePrefix + "wan"
	}
	return fmt.Sprint(DevicePrefix, "lan", side)
}

// Placeholder is RFC 7600's dummy address. It stands in for a WAN address that
// is not known yet, and the devices have it because rp_filter wants them to have one.
var Placeholder = netip.AddrFrom4([4]byte{192, 0, 0, 8})

// DefaultPorts are IANA's dynamic ports, but for the last, which no rule can name.
var DefaultPorts = packet.Range{First: 49152, Last: lastRulePort}

const lastRulePort = 65534
