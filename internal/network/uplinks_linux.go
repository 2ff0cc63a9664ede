package network

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
)

// uplinks is the state of a host's interfaces.
type uplinks struct {
	mu sync.Mutex // for unplugged, and for changes to the host's addresses and routes
	// unplugged is the Spec's, as far as it is in force.
	unplugged []bool
}

// A host with several uplinks has a routing table for each, numbered from here, and a default route for each in
// the main table, with metrics in steps of metricStep.
const firstUplinkTable, metricStep = 100, 100

// addAddresses gives an interface what it lacks of its addresses and routes. It runs in the host's namespace.
func (node *Node) addAddresses(number int) error {
	link, err := netlink.LinkByName(deviceName(number))
	if err != nil {
		return err
	}
	unlessThere := func(added error) {
		if !errors.Is(added, unix.EEXIST) {
			err = errors.Join(err, added)
		}
	}
	for family, address := range node.Interfaces()[number].Addresses {
		unlessThere(netlink.AddrAdd(link, &netlink.Addr{IPNet: tun.IPNet(address), Flags: unix.IFA_F_NODAD}))
		route := node.defaultRoute(link, number, family)
		unlessThere(netlink.RouteAdd(route))
		if len(node.Interfaces()) > 1 {
			route.Table = firstUplinkTable + number
			unlessThere(netlink.RouteAdd(&netlink.Route{LinkIndex: route.LinkIndex, Dst: tun.IPNet(address.Masked()), Table: route.Table, Scope: netlink.SCOPE_LINK}))
			unlessThere(netlink.RouteAdd(route))
		}
	}
	return err
}

func (node *Node) defaultRoute(link netlink.Link, number, family int) *netlink.Route {
	uplink := node.Interfaces()[number]
	route := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: tun.IPNet(netip.PrefixFrom(uplink.Addresses[family].Addr(), 0).Masked())}
	if uplink.Behind != nil {
		route.Gw = uplink.Behind.LAN[family].Addr().AsSlice()
	}
	if len(node.Interfaces()) > 1 {
		route.Priority = metricStep * (number + 1)
	}
	return route
}

// routeBySource has a packet from an interface's address leave by that interface. It runs in the host's namespace.
func (node *Node) routeBySource(number int) (err error) {
	if len(node.Interfaces()) == 1 {
		return nil
	}
	setSysctl("ipv4/conf/"+deviceName(number)+"/rp_filter", "2")
	for _, address := range node.Interfaces()[number].Addresses {
		rule := netlink.NewRule()
		rule.Src = tun.IPNet(netip.PrefixFrom(address.Addr(), address.Addr().BitLen()))
		rule.Table = firstUplinkTable + number
		rule.Priority = rule.Table
		err = errors.Join(err, netlink.RuleAdd(rule))
	}
	return err
}

// followInterface does what a network manager would when an interface's state has changed. With a carrier it has its
// addresses and routes. Without, it loses its default routes if there are other uplinks.
func (node *Node) followInterface(number int) error {
	node.uplinks.mu.Lock()
	defer node.uplinks.mu.Unlock()
	return node.Namespace.Do(func() error {
		link, err := netlink.LinkByName(deviceName(number))
		if err != nil || link.Attrs().RawFlags&unix.IFF_UP == 0 {
			return nil //nolint:nilerr // a program of the host has removed it, or taken it down
		}
		if err := node.addAddresses(number); err != nil || link.Attrs().RawFlags&unix.IFF_LOWER_UP != 0 || len(node.Interfaces()) == 1 {
			return err
		}
		for family := range node.Interfaces()[number].Addresses {
			err = errors.Join(err, netlink.RouteDel(node.defaultRoute(link, number, family)))
		}
		return err
	})
}

// applyCarrier pulls or plugs in the cables whose key has changed, and returns when the host's routes have followed.
func (node *Node) applyCarrier(spec *config.Spec) error {
	for number, unplugged := range spec.Unplugged {
		if unplugged == node.isUnplugged(number) {
			continue
		}
		err := node.network.Switch.Do(func() error { return setPort(node.ports[number], !unplugged) })
		if err == nil && node.Config != nil {
			err = node.devices[1].SetCarrier(!unplugged)
		}
		if err == nil {
			node.setUnplugged(number, unplugged)
			err = node.followInterface(number)
		}
		if err == nil && !unplugged {
			err = node.waitUntilPluggedIn(number)
		} else if err == nil {
			err = node.waitUntilUnplugged(number)
		}
		if err != nil {
			return fmt.Errorf("carrier.%s: %w", node.Interfaces()[number].UplinkName(), err)
		}
	}
	return nil
}

func (node *Node) isUnplugged(number int) bool {
	node.uplinks.mu.Lock()
	defer node.uplinks.mu.Unlock()
	return number < len(node.uplinks.unplugged) && node.uplinks.unplugged[number]
}

func (node *Node) setUnplugged(number int, unplugged bool) {
	node.uplinks.mu.Lock()
	defer node.uplinks.mu.Unlock()
	if node.uplinks.unplugged == nil {
		node.uplinks.unplugged = slices.Repeat([]bool{false}, len(node.Interfaces()))
	}
	node.uplinks.unplugged[number] = unplugged
}

// waitUntilUnplugged returns when `ip link` shows NO-CARRIER, which an older kernel may put off for a second.
func (node *Node) waitUntilUnplugged(number int) error {
	return node.Namespace.Do(func() error {
		return waitFor(deviceName(number), func() (bool, error) {
			link, err := netlink.LinkByName(deviceName(number))
			return err != nil || link.Attrs().RawFlags&unix.IFF_RUNNING == 0, nil //nolint:nilerr // a program may have removed it
		})
	})
}

// waitUntilPluggedIn returns when both ends of a cable pass packets, which the kernel may put off for a second.
func (node *Node) waitUntilPluggedIn(number int) error {
	isUp := false
	err := node.Namespace.Do(func() error {
		link, err := netlink.LinkByName(deviceName(number))
		if isUp = err == nil && link.Attrs().RawFlags&unix.IFF_UP != 0; !isUp {
			return nil
		}
		return node.waitForInterface(number)
	})
	if err != nil || !isUp {
		return err
	}
	return node.network.Switch.Do(func() error {
		return waitFor(node.ports[number], func() (bool, error) {
			port, err := netlink.LinkByName(node.ports[number])
			return err == nil && isOperating(port), err
		})
	})
}
