package machine

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/nat"
)

// Neighbours returns the entries of the host's ARP and neighbour discovery caches.
func Neighbours() (all []nat.Neighbour, err error) {
	var entries []netlink.Neigh
	for range 10 { // a concurrent change interrupts a dump
		entries, err = netlink.NeighList(0, netlink.FAMILY_ALL)
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("list the host's neighbours: %w", err)
	}
	for _, entry := range entries {
		if n, ok := neighbourOf(&entry); ok {
			all = append(all, n)
		}
	}
	return all, nil
}

// WatchNeighbours passes on each change to those entries, until ctx is done. It calls missed if some were lost.
func WatchNeighbours(ctx context.Context, changed func(nat.Neighbour), missed func()) error {
	return listen(ctx, func(datagram []byte) {
		messages, err := syscall.ParseNetlinkMessage(datagram)
		if err != nil || len(messages) == 0 {
			missed()
		}
		for _, m := range messages {
			isRemoval := m.Header.Type == unix.RTM_DELNEIGH
			if !isRemoval && m.Header.Type != unix.RTM_NEWNEIGH {
				continue
			}
			entry, err := netlink.NeighDeserialize(m.Data)
			if err != nil {
				missed()
				continue
			}
			if isRemoval {
				entry.State = unix.NUD_NONE
			}
			if n, ok := neighbourOf(entry); ok {
				changed(n)
			}
		}
	}, unix.NETLINK_ROUTE, unix.RTNLGRP_NEIGH)
}

// neighbourOf leaves out a bridge's forwarding entries, and addresses that are not routed. An entry
// that is not resolved has the zero MAC address, as one that is removed.
func neighbourOf(entry *netlink.Neigh) (n nat.Neighbour, ok bool) {
	const resolved = unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE | unix.NUD_PERMANENT
	n = nat.Neighbour{Addr: addrOf(entry.IP), Link: entry.LinkIndex}
	if entry.State&resolved != 0 && len(entry.HardwareAddr) == len(n.MAC) {
		n.MAC = [6]byte(entry.HardwareAddr)
	}
	isIP := entry.Family == unix.AF_INET || entry.Family == unix.AF_INET6
	return n, isIP && entry.Flags&unix.NTF_PROXY == 0 && n.Addr.IsGlobalUnicast()
}

// ResolveNeighbour has the host ask for an address by ARP or neighbour discovery, as it would before sending to it.
func ResolveNeighbour(link int, addr netip.Addr) error {
	return netlink.NeighSet(&netlink.Neigh{LinkIndex: link, IP: addr.AsSlice(), Flags: unix.NTF_USE})
}

// LinksWithARP returns the indexes of the Ethernet interfaces that resolve addresses.
func (s *Snapshot) LinksWithARP() (indexes []int) {
	for _, link := range s.Links {
		if link.Attrs().EncapType == "ether" && link.Attrs().RawFlags&unix.IFF_NOARP == 0 {
			indexes = append(indexes, link.Attrs().Index)
		}
	}
	return indexes
}

// LinkRoutes has the routes of each interface, by its index.
type LinkRoutes map[int][]linkRoute

type linkRoute struct {
	to         netip.Prefix
	hasGateway bool
}

// LinkRoutes returns those of all tables, and of all interfaces but one.
func (s *Snapshot) LinkRoutes(except string) LinkRoutes {
	routes := LinkRoutes{}
	for _, r := range s.routes {
		if r.Type != unix.RTN_UNICAST {
			continue
		}
		routes[r.LinkIndex] = append(routes[r.LinkIndex], linkRoute{PrefixOf(r.Dst), r.Gw != nil || r.Via != nil})
		for _, hop := range r.MultiPath {
			routes[hop.LinkIndex] = append(routes[hop.LinkIndex], linkRoute{PrefixOf(r.Dst), hop.Gw != nil || hop.Via != nil})
		}
	}
	link := s.Link(except)
	if link != nil {
		delete(routes, link.Index)
	}
	for _, own := range routes {
		slices.SortStableFunc(own, func(a, b linkRoute) int { return b.to.Bits() - a.to.Bits() })
	}
	return routes
}

// IsOnLink reports whether an interface's best route to an address has no gateway. Linux also makes
// entries for other addresses, if an ARP request or a solicitation has them as its source.
func (r LinkRoutes) IsOnLink(link int, addr netip.Addr) bool {
	i := slices.IndexFunc(r[link], func(route linkRoute) bool { return route.to.Contains(addr) })
	return i >= 0 && !r[link][i].hasGateway
}
