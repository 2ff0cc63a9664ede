package config

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"qrouter/classify"
	"qrouter/nat"
	"qrouter/router"
)

// An Assignment says which device has an IPv4 address, and since when that is known.
type Assignment struct {
	MAC   MAC
	Since time.Time
}

// Assignments are those of one source.
type Assignments map[netip.Addr]Assignment

// Updated returns the assignments of now, in which those that are not new keep their time.
func (a Assignments) Updated(current map[netip.Addr]MAC, now time.Time) Assignments {
	next := make(Assignments, len(current))
	for addr, mac := range current {
		next[addr] = a[addr]
		if a[addr].MAC != mac {
			next[addr] = Assignment{mac, now}
		}
	}
	return next
}

// LANNetworks has those behind each of a router's sides. The WAN has none.
type LANNetworks [][]netip.Prefix

// LANNetworksOf returns them.
func LANNetworksOf(cfg *router.Config) LANNetworks {
	all := make(LANNetworks, len(cfg.Sides))
	for i := 1; i < len(cfg.Sides); i++ {
		side := &cfg.Sides[i]
		networks := append([]netip.Prefix{side.Address.Masked(), side.Address6.Masked()}, side.Routes...)
		all[i] = slices.DeleteFunc(networks, func(network netip.Prefix) bool { return !network.IsValid() })
	}
	return all
}

// locate returns where a device, or the hosts of an interface, are now. The router itself follows a MAC address
// through the neighbour cache. The leased addresses are for a device that the cache does not have, as behind a DHCP relay.
func (c *Spec) locate(name string, facts Facts) classify.Device {
	located := classify.Device{Name: name}
	if c.devices.kindOf(name) == byInterface {
		lans := facts.LANs
		if lans == nil {
			lans = LANNetworksOf(&c.Router)
		}
		located.Networks = lans[c.devices.sides[name]]
		return located
	}
	macs := c.macsOf(name, facts)
	for _, mac := range macs {
		located.MACs = append(located.MACs, net.HardwareAddr(mac[:]))
	}
	for _, addr := range facts.leasedTo(macs) {
		located.Networks = append(located.Networks, hostPrefix(addr))
	}
	return located
}

func (c *Spec) macsOf(name string, facts Facts) []MAC {
	if mac, err := parseMAC(name); err == nil {
		return []MAC{mac}
	}
	if mac, isLeased := facts.NameOwners[name]; isLeased && c.devices.pinned[name] == nil {
		return []MAC{mac}
	}
	return c.devices.pinned[name]
}

// leasedTo leaves out an address that another device has taken since.
func (f Facts) leasedTo(macs []MAC) (addresses []netip.Addr) {
	for addr, lease := range f.Leased {
		cached, isCached := f.Neighbours[addr]
		if slices.Contains(macs, lease.MAC) && (!isCached || cached.MAC == lease.MAC || cached.Since.Before(lease.Since)) {
			addresses = append(addresses, addr)
		}
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	return addresses
}

// forwardAddress returns the IPv4 address that a device was last seen to get, or the zero value. A lease that the
// neighbour cache confirms wins over any other address, since a server may have several. One that has not
// answered since is the last resort.
func (c *Spec) forwardAddress(name string, facts Facts) (best netip.Addr) {
	macs := c.macsOf(name, facts)
	leased := facts.leasedTo(macs)
	since := map[netip.Addr]time.Time{}
	hasConfirmedLease := slices.ContainsFunc(leased, func(addr netip.Addr) bool {
		return facts.Neighbours[addr].MAC == facts.Leased[addr].MAC && facts.Unanswered[addr].IsZero()
	})
	for addr, cached := range facts.Neighbours {
		isLeasedAway := facts.Leased[addr].Since.After(cached.Since) && facts.Leased[addr].MAC != cached.MAC
		if slices.Contains(macs, cached.MAC) && !hasConfirmedLease && !isLeasedAway {
			since[addr] = cached.Since
		}
	}
	for _, addr := range leased {
		since[addr] = facts.Leased[addr].Since
	}
	for _, addr := range slices.SortedFunc(maps.Keys(since), netip.Addr.Compare) {
		if facts.Unanswered[addr].After(since[addr]) {
			since[addr] = time.Time{}
		}
		if !best.IsValid() || since[addr].After(since[best]) {
			best = addr
		}
	}
	return best
}

func (c *Spec) locateAll(devices []classify.Device, facts Facts) (located []classify.Device) {
	for _, device := range devices {
		located = append(located, c.locate(device.Name, facts))
	}
	return located
}

// variableRule is one that names devices or has a schedule.
type variableRule struct {
	index    int
	schedule schedule
}

func (c *Spec) rulesWith(facts Facts) []classify.Rule {
	if len(c.variableRules) == 0 {
		return c.Router.Rules
	}
	rules := slices.Clone(c.Router.Rules)
	for _, variable := range c.variableRules {
		r := &rules[variable.index]
		r.LANDevices = c.locateAll(r.LANDevices, facts)
		r.RemoteDevices = c.locateAll(r.RemoteDevices, facts)
		r.Inactive = !variable.schedule.holdsAt(facts.Now)
	}
	return rules
}

// ForwardedTo returns the device to which one of Router.NAT.Forwards leads, or "". Such a forward has no address there.
func (c *Spec) ForwardedTo(index int) string { return c.forwardDevices[index] }

// forwardsWith leaves out those to a device that has no address.
func (c *Spec) forwardsWith(facts Facts) (forwards []nat.Forward) {
	for i, forward := range c.Router.NAT.Forwards {
		if name := c.forwardDevices[i]; name != "" {
			forward.To = netip.AddrPortFrom(c.forwardAddress(name, facts), forward.To.Port())
		}
		if forward.To.Addr().IsValid() {
			forwards = append(forwards, forward)
		}
	}
	return forwards
}

// devicePinhole lacks its To.
type devicePinhole struct {
	nat.Pinhole
	name string
}

func (c *Spec) devicePinholesWith(facts Facts) (pinholes []nat.Pinhole) {
	for _, p := range c.devicePinholes {
		device := c.locate(p.name, facts)
		if p.MACs = device.MACs; len(p.MACs) > 0 {
			pinholes = append(pinholes, p.Pinhole)
		}
		for _, p.To = range device.Networks {
			if p.To.Addr().Is6() {
				pinholes = append(pinholes, p.Pinhole)
			}
		}
	}
	return pinholes
}

// LocatesAlike reports whether all devices that the config names are at the same place under two sets of facts.
func (c *Spec) LocatesAlike(a, b Facts) bool {
	for name := range c.devices.used {
		if !reflect.DeepEqual(c.locate(name, a), c.locate(name, b)) {
			return false
		}
	}
	return reflect.DeepEqual(c.forwardsWith(a), c.forwardsWith(b))
}

// AbsenceWarnings names the devices for which keys have no effect at present. A name may be mistyped, or its device away.
func (c *Spec) AbsenceWarnings(facts Facts) (warnings []string) {
	for _, name := range c.LeasedNames() {
		if len(c.macsOf(name, facts)) == 0 {
			warnings = append(warnings, fmt.Sprintf("no device in hosts.lease_file is called %q so far, so what names it has no effect yet%s", name, c.devices.didYouMean(name)))
		}
	}
	for _, name := range slices.Compact(slices.Sorted(maps.Values(c.forwardDevices))) {
		if len(c.macsOf(name, facts)) > 0 && !c.forwardAddress(name, facts).IsValid() {
			warnings = append(warnings, fmt.Sprintf("%q has no IPv4 address that the router knows of, so its forwards are closed until it gets a lease or sends a packet", name))
		}
	}
	return warnings[:min(len(warnings), maxProblems)]
}
