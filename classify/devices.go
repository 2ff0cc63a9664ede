package classify

import (
	"net"
	"net/netip"
	"slices"

	"qrouter/internal/structure/span"
)

// A Device is one end of a rule that is not given by its address. With neither MACs nor Networks it matches nothing, as
// for a device that is away.
type Device struct {
	// Name stays the same while the rest changes, so that the rule keeps its counters and queues.
	Name     string
	MACs     []net.HardwareAddr
	Networks []netip.Prefix
}

// MACLookup returns the MAC address of the device that has an address now.
type MACLookup func(netip.Addr) (mac [6]byte, isKnown bool)

// SetMACLookup has to be called for Device.MACs to match.
func (c *Classifier) SetMACLookup(lookup MACLookup) {
	for _, x := range c.indexes {
		x.macOf = lookup
	}
}

// NamesMACs reports whether the rule has any.
func (r *Rule) NamesMACs() bool {
	hasMACs := func(d Device) bool { return len(d.MACs) > 0 }
	return slices.ContainsFunc(r.LANDevices, hasMACs) || slices.ContainsFunc(r.RemoteDevices, hasMACs)
}

// end is the conditions on a rule's LAN end, or on its remote one.
type end struct {
	networks []netip.Prefix
	devices  []Device
}

func lanEnd(r *Rule) end    { return end{r.LAN, r.LANDevices} }
func remoteEnd(r *Rule) end { return end{r.Remote, r.RemoteDevices} }

func (e end) acceptedAddresses(version int) (ranges []span.Range) {
	if len(e.networks)+len(e.devices) == 0 {
		return []span.Range{span.All}
	}
	networks := slices.Clone(e.networks)
	for _, device := range e.devices {
		networks = append(networks, device.Networks...)
	}
	for _, network := range networks {
		if versionOf(network.Addr()) == version {
			ranges = append(ranges, span.OfPrefix(network))
		}
	}
	return ranges
}

func (e end) acceptedMACs() (ranges []span.Range) {
	for _, device := range e.devices {
		for _, mac := range device.MACs {
			if len(mac) == 6 {
				ranges = append(ranges, span.Only(numberOf([6]byte(mac))))
			}
		}
	}
	return ranges
}

func numberOf(mac [6]byte) (n span.Number) {
	for _, b := range mac {
		n.Low = n.Low<<8 | uint64(b)
	}
	return n
}

// byMAC returns the rules that accept an address by its device, or else those that accept it by itself. a is nil if no
// rule names a MAC address at that end.
func (x *index) byMAC(a *axis, addr netip.Addr, byAddress []uint64) []uint64 {
	if a == nil || x.macOf == nil {
		return byAddress
	}
	if mac, isKnown := x.macOf(addr); isKnown {
		return a.accepting(numberOf(mac))
	}
	return byAddress
}
