package network

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
)

// HostDevice is the name of each host's first interface.
const HostDevice = "eth0"

func deviceName(number int) string { return fmt.Sprint("eth", number) }

// setSysctl ignores errors: a lab works without these settings, where /proc/sys is read-only or
// there is no IPv6.
func setSysctl(name, value string) { _ = os.WriteFile("/proc/sys/net/"+name, []byte(value), 0) }

func bringUp(name string) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	return netlink.LinkSetUp(link)
}

// prepareHost overrides the sysctls that a new namespace inherits from the machine, and brings up
// its loopback.
func prepareHost() error {
	for name, value := range map[string]string{
		"ipv4/ip_forward": "0", "ipv4/ping_group_range": fmt.Sprintf("%d %[1]d", os.Getegid()),
		"ipv6/conf/default/disable_ipv6": "0", "ipv6/conf/default/accept_dad": "0", "ipv6/conf/default/router_solicitations": "0",
		"mptcp/enabled": "1", // Linux's default, which some distributions change
	} {
		setSysctl(name, value)
	}
	return bringUp("lo")
}

// configure gives a host its addresses and default routes.
func (node *Node) configure() error {
	return node.Namespace.Do(func() error {
		if node.Config != nil {
			device, err := tun.Open(config.Device{Name: HostDevice, MTU: node.MTU, Offload: true, Persistent: true})
			if err != nil {
				return err
			}
			node.devices[1] = device
		}
		for number, each := range node.Interfaces() {
			if len(each.Addresses) == 1 {
				setSysctl("ipv6/conf/"+deviceName(number)+"/disable_ipv6", "1")
			}
			if err := errors.Join(bringUp(deviceName(number)), node.addAddresses(number), node.routeBySource(number)); err != nil {
				return err
			}
		}
		return nil
	})
}

// waitUntilUp returns when the host's interfaces are up, and their addresses are usable.
func (node *Node) waitUntilUp() error {
	return node.Namespace.Do(func() (err error) {
		for number := range node.Interfaces() {
			err = errors.Join(err, node.waitForInterface(number))
		}
		return err
	})
}

// waitForInterface runs in the host's namespace.
func (node *Node) waitForInterface(number int) error {
	addresses := node.Interfaces()[number].Addresses
	return waitFor(deviceName(number), func() (bool, error) {
		link, err := netlink.LinkByName(deviceName(number))
		if err != nil || link.Attrs().OperState != netlink.OperUp && node.Config == nil {
			return false, err
		}
		routes, _ := netlink.RouteGet(addresses[len(addresses)-1].Addr().AsSlice()) // there is none until then
		return len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL, nil
	})
}

// resolve replaces a node's name with its address: IPv6 if the network is one like "tcp6", and
// otherwise IPv4.
func (n *Network) resolve(network, address string) (string, error) {
	name, port, err := net.SplitHostPort(address)
	if _, notLiteral := netip.ParseAddr(name); err != nil || name == "" || notLiteral == nil {
		return address, nil //nolint:nilerr // package net reports a malformed address
	}
	var known []netip.Addr
	node := n.Plan.Find(strings.TrimSuffix(name, "."))
	if node != nil {
		known = allAddressesOf(node)
	} else if name == "localhost" {
		known = []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}
	}
	for _, addr := range known {
		if addr.Is6() == strings.HasSuffix(network, "6") {
			return net.JoinHostPort(addr.String(), port), nil
		}
	}
	return "", &net.DNSError{Err: "no such host in the lab", Name: name, IsNotFound: true}
}

// OpenSocket calls open in a host, with any name resolved. The socket is closed with the network.
func OpenSocket[S io.Closer](host *Node, network, address string, open func(network, address string) (S, error)) (socket S, err error) {
	n := host.network
	if n.ctx.Err() != nil {
		return socket, net.ErrClosed
	}
	if address, err = n.resolve(network, address); err != nil {
		return socket, err
	}
	err = host.Namespace.Do(func() (err error) {
		socket, err = open(network, address)
		return err
	})
	if err == nil {
		context.AfterFunc(n.ctx, func() { _ = socket.Close() }) // it may be closed already
	}
	return socket, err
}
