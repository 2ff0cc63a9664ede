package machine

import (
	"slices"

	"github.com/vishvananda/netlink"
)

// BridgePorts returns the ports of an interface, if it is a bridge.
func (s *Snapshot) BridgePorts(name string) (ports []netlink.Link) {
	i := slices.IndexFunc(s.Links, func(l netlink.Link) bool { return l.Attrs().Name == name && l.Type() == "bridge" })
	if i < 0 {
		return nil
	}
	for _, link := range s.Links {
		if link.Attrs().MasterIndex == s.Links[i].Attrs().Index {
			ports = append(ports, link)
		}
	}
	return ports
}

// DevicesUnder returns all that an interface sends through: a bridge's or a bond's ports, the
// Ethernet port of a VLAN or of PPPoE, and those under them in turn.
func (s *Snapshot) DevicesUnder(name string) []string {
	found := []string{name}
	for i := 0; i < len(found); i++ {
		j := slices.IndexFunc(s.Links, func(l netlink.Link) bool { return l.Attrs().Name == found[i] })
		if j < 0 {
			continue
		}
		upper := s.Links[j]
		var underPPPoE []string
		if upper.Attrs().EncapType == "ppp" {
			underPPPoE = pppoeDevices()
		}
		for _, link := range s.Links {
			lower := link.Attrs()
			isUnder := lower.MasterIndex == upper.Attrs().Index || lower.Index == lowerDevice(upper) || slices.Contains(underPPPoE, lower.Name)
			if isUnder && !slices.Contains(found, lower.Name) {
				found = append(found, lower.Name)
			}
		}
	}
	return found[1:]
}

// SendsOutOfNamespace reports whether what an interface sends leaves this network namespace at once. What a bridge,
// a VLAN or a tunnel sends passes the firewall's hooks again.
func (s *Snapshot) SendsOutOfNamespace(name string) bool {
	return slices.ContainsFunc(s.Links, func(l netlink.Link) bool {
		return l.Attrs().Name == name && (l.Type() == "device" || l.Type() == "veth" && l.Attrs().NetNsID >= 0)
	})
}

// BridgeNetfilter reports whether br_netfilter passes a bridge's IP packets through conntrack and
// NAT before the bridge's own interface receives them, and whether it does so for tagged frames too.
func BridgeNetfilter() (untagged, tagged bool) {
	isOn := func(name string) bool {
		value, _ := ReadSysctl("bridge/bridge-nf-" + name) // "" without the module
		return value == "1"
	}
	untagged = isOn("call-iptables") || isOn("call-ip6tables")
	return untagged, untagged && isOn("filter-vlan-tagged")
}
