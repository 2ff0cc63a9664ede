package routes

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/config"
	"qrouter/router"
)

// survey is the host's network at one moment.
type survey struct {
	links     []netlink.Link
	addresses []netlink.Addr
	routes    []netlink.Route // of the main table
}

func takeSurvey() (s survey, err error) {
	for range 10 { // a listing is cut short by a change made meanwhile
		var errs [3]error
		s.links, errs[0] = netlink.LinkList()
		s.addresses, errs[1] = netlink.AddrList(nil, netlink.FAMILY_ALL)
		s.routes, errs[2] = netlink.RouteList(nil, netlink.FAMILY_ALL)
		if err = errors.Join(errs[:]...); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	if err != nil {
		return s, fmt.Errorf("list the host's interfaces: %w", err)
	}
	return s, nil
}

func prefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	addr, _ := netip.AddrFromSlice(n.IP)
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(addr.Unmap(), bits)
}

// link returns nil if there is none of that name.
func (s *survey) link(name string) *netlink.LinkAttrs {
	if i := slices.IndexFunc(s.links, func(l netlink.Link) bool { return l.Attrs().Name == name }); i >= 0 {
		return s.links[i].Attrs()
	}
	return nil
}

// prefixes returns a link's routable addresses, the primary ones first.
func (s *survey) prefixes(index int) (found []netip.Prefix) {
	for _, a := range s.addresses {
		if p := prefixOf(a.IPNet); a.LinkIndex == index && p.Addr().IsGlobalUnicast() {
			found = append(found, p)
		}
	}
	return found
}

// resolve returns the name of the interface that i picks.
func (s *survey) resolve(i config.Interface) (string, error) {
	var matches, all []string
	for _, link := range s.links {
		name, prefixes := link.Attrs().Name, s.prefixes(link.Attrs().Index)
		if name == i.Name || slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return i.Subnet.Contains(p.Addr()) }) {
			matches = append(matches, name)
		}
		if !strings.HasPrefix(name, config.StandInPrefix) {
			all = append(all, strings.TrimSuffix(fmt.Sprint(name, " ", prefixes), " []"))
		}
	}
	switch {
	case len(matches) == 1:
		return matches[0], nil
	case i.Name != "":
		return "", fmt.Errorf("there is no interface %s; there are %s", i.Name, strings.Join(all, ", "))
	}
	return "", fmt.Errorf("%d interfaces have an address in %v, and it must be one; there are %s", len(matches), i.Subnet, strings.Join(all, ", "))
}

// describe fills in a side from its interface. One that is gone keeps its MTU.
func (s *survey) describe(name string, isLAN bool, side *router.Side) {
	side.Address, side.Address6, side.Routes = netip.Prefix{}, netip.Prefix{}, nil
	link := s.link(name)
	if link == nil {
		return
	}
	side.MTU = min(link.MTU, 65535)
	for _, p := range slices.Backward(s.prefixes(link.Index)) {
		if p.Addr().Is4() {
			side.Address = p
		} else {
			side.Address6 = p
		}
		if isLAN {
			side.Routes = append(side.Routes, p.Masked())
		}
	}
	if isLAN {
		side.Routes = append(side.Routes, s.networks(func(r netlink.Route) bool { return r.LinkIndex == link.Index })...)
		slices.SortFunc(side.Routes, netip.Prefix.Compare)
		side.Routes = slices.Compact(side.Routes)
	}
}

// networks returns where the chosen routes lead, but for default and link-local ones.
func (s *survey) networks(chosen func(netlink.Route) bool) (found []netip.Prefix) {
	for _, r := range s.routes {
		if p := prefixOf(r.Dst); r.Type == unix.RTN_UNICAST && p.Bits() > 0 && p.Addr().IsGlobalUnicast() && chosen(r) {
			found = append(found, p)
		}
	}
	return found
}

// neighbours returns the networks attached to other interfaces than those named, such as Docker's.
func (s *survey) neighbours(ours []string) []netip.Prefix {
	return s.networks(func(r netlink.Route) bool {
		return r.Gw == nil && r.LinkIndex != 0 && !slices.ContainsFunc(ours, func(name string) bool {
			return s.link(name) != nil && s.link(name).Index == r.LinkIndex
		})
	})
}
