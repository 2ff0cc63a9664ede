// Package machine reads and sets the host state that both of a gateway's attach modes need:
// interfaces, addresses, routes and forwarding.
//
// It may import attach, config, linux and the core.
package machine

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/config"
)

// Snapshot is a netlink dump of the host's interfaces, addresses and routes.
type Snapshot struct {
	Links     []netlink.Link
	addresses []netlink.Addr
	routes    []netlink.Route // of all tables
}

// TakeSnapshot needs no privilege.
func TakeSnapshot() (s *Snapshot, err error) {
	s = &Snapshot{}
	for range 10 { // a concurrent change interrupts a dump
		var errs [3]error
		s.Links, errs[0] = netlink.LinkList()
		s.addresses, errs[1] = netlink.AddrList(nil, netlink.FAMILY_ALL)
		s.routes, errs[2] = netlink.RouteListFiltered(netlink.FAMILY_ALL,
			&netlink.Route{Table: unix.RT_TABLE_UNSPEC},
			netlink.RT_FILTER_TABLE)
		if err = errors.Join(errs[:]...); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("list the host's interfaces: %w", err)
	}
	return s, nil
}

// PrefixOf converts netlink's form of a prefix. It returns the zero prefix for nil.
func PrefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(addrOf(n.IP), bits)
}

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

// Link returns nil if there is none of that name.
func (s *Snapshot) Link(name string) *netlink.LinkAttrs {
	i := slices.IndexFunc(s.Links, func(l netlink.Link) bool { return l.Attrs().Name == name })
	if i >= 0 {
		return s.Links[i].Attrs()
	}
	return nil
}

// prefixes returns a link's routable addresses, the primary ones first.
func (s *Snapshot) prefixes(index int) (found []netip.Prefix) {
	for _, a := range s.addresses {
		p := PrefixOf(a.IPNet)
		if a.LinkIndex == index && p.Addr().IsGlobalUnicast() {
			found = append(found, p)
		}
	}
	return found
}

// Matching returns the names of the interfaces that i selects, by name or by subnet.
func (s *Snapshot) Matching(i config.Interface) (names []string) {
	for _, link := range s.Links {
		inSubnet := i.Subnet.IsValid() &&
			slices.ContainsFunc(s.prefixes(link.Attrs().Index), func(p netip.Prefix) bool { return i.Subnet.Contains(p.Addr()) })
		if link.Attrs().Name == i.Name || inSubnet {
			names = append(names, link.Attrs().Name)
		}
	}
	return names
}

// Inventory lists the interfaces, for a message.
func (s *Snapshot) Inventory() string {
	const maxListed = 12
	var all []string
	for _, link := range s.Links {
		name := link.Attrs().Name
		if !strings.HasPrefix(name, config.TUNPrefix) {
			all = append(all, strings.TrimSuffix(fmt.Sprint(name, " ", s.prefixes(link.Attrs().Index)), " []"))
		}
	}
	if len(all) > maxListed {
		all = append(all[:maxListed], "and more")
	}
	return strings.Join(all, ", ")
}

// networks returns the destinations of the selected routes. It leaves out link-local routes,
// default routes, and the very short prefixes with which a VPN overrides a default route.
func (s *Snapshot) networks(selected func(netlink.Route) bool) (found []netip.Prefix) {
	for _, r := range s.routes {
		p := PrefixOf(r.Dst)
		if r.Type == unix.RTN_UNICAST && p.Bits() >= shortestNetwork && p.Addr().IsGlobalUnicast() && selected(r) {
			found = append(found, p)
		}
	}
	return found
}

// OtherNetworks returns the networks attached to other interfaces than those named, such as Docker's.
func (s *Snapshot) OtherNetworks(ours []string) []netip.Prefix {
	return s.networks(func(r netlink.Route) bool {
		return r.Table == unix.RT_TABLE_MAIN && r.Gw == nil && r.LinkIndex != 0 && !slices.ContainsFunc(ours, func(name string) bool {
			return s.Link(name) != nil && s.Link(name).Index == r.LinkIndex
		})
	})
}

// Local returns the host's own addresses, from the local routing table.
func (s *Snapshot) Local() (found []netip.Prefix) {
	for _, r := range s.routes {
		p := PrefixOf(r.Dst)
		if r.Table == unix.RT_TABLE_LOCAL &&
			(r.Type == unix.RTN_LOCAL || r.Type == unix.RTN_ANYCAST) &&
			p.Addr().IsGlobalUnicast() {
			found = append(found, p)
		}
	}
	return found
}

// LikelySides guesses a gateway's interfaces, and falls back on eth0 and eth1.
func (s *Snapshot) LikelySides() (wan string, lans []string) {
	for _, link := range s.Links {
		name := link.Attrs().Name
		switch {
		case wan == "" && s.HasDefaultRoute(link.Attrs()):
			wan = name
		case len(s.prefixes(link.Attrs().Index)) > 0 &&
			link.Attrs().EncapType == "ether" &&
			name != "docker0" &&
			!strings.HasPrefix(name, "br-"):
			lans = append(lans, name)
		}
	}
	if wan == "" && len(lans) > 0 {
		wan = lans[0]
		lans = lans[1:]
	}
	wan = cmp.Or(wan, "eth0")
	if len(lans) == 0 {
		lans = slices.DeleteFunc([]string{"eth1", "eth0"}, func(name string) bool { return name == wan })[:1]
	}
	return wan, lans
}
