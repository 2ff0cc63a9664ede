package network

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
)

// createDevices creates the namespaces and the devices, and returns when all of them can carry packets.
func (n *Network) createDevices() (err error) {
	for _, node := range n.Nodes {
		if !node.IsRouter {
			if node.Namespace, err = namespace.New(); err != nil {
				return err
			}
			if err := node.Namespace.Do(prepareHost); err != nil {
				return fmt.Errorf("%s: %w", node.Name, err)
			}
		}
	}
	if err := n.Switch.Do(n.buildSwitch); err != nil {
		return err
	}
	for _, step := range []func(*Node) error{(*Node).configure, (*Node).waitUntilUp} {
		for _, node := range n.Nodes {
			if !node.IsRouter {
				if err := step(node); err != nil {
					return fmt.Errorf("%s: %w", node.Name, err)
				}
			}
		}
	}
	return n.Switch.Do(func() error { return waitFor("the switch's ports", portsAreUp) })
}

func (n *Network) buildSwitch() error {
	setSysctl("ipv6/conf/default/disable_ipv6", "1") // the switch itself must send nothing
	if err := bringUp("lo"); err != nil {
		return err
	}
	public, err := addBridge("br.public")
	if err != nil {
		return err
	}
	bridges := map[*config.Node]int{nil: public}
	for i, node := range n.Nodes {
		// Node names have no dots, so these cannot clash. A name that the kernel would refuse is
		// replaced by a number.
		name := func(suffix string) string {
			if len(node.Name+suffix) >= unix.IFNAMSIZ || node.Name == "lo" || node.Name == "all" || node.Name == "default" {
				return fmt.Sprint(i, ".node", suffix)
			}
			return node.Name + suffix
		}
		node.ports = []string{name("")}
		if node.Config == nil {
			err = node.addVeth(0, bridges[node.Behind])
		} else {
			err = node.addTAP(0, bridges[node.Behind], node.wanEndpoint())
		}
		if err == nil && node.IsRouter {
			node.ports = append(node.ports, name(".lan"))
			if bridges[node.Node], err = addBridge(name(".br")); err == nil {
				err = node.addTAP(1, bridges[node.Node], node.lanEndpoint())
			}
		}
		for number := 1; number < len(node.Interfaces()); number++ {
			node.ports = append(node.ports, name(fmt.Sprint(".", number)))
		}
		if err != nil {
			return fmt.Errorf("%s: %w", node.Name, err)
		}
	}
	for _, node := range n.Nodes { // only now are there the bridges of all routers
		for number, each := range node.Interfaces()[1:] {
			if err := node.addVeth(number+1, bridges[each.Behind]); err != nil {
				return fmt.Errorf("%s: %w", node.Name, err)
			}
		}
	}
	return nil
}

func addBridge(name string) (index int, err error) {
	bridge := &netlink.Bridge{
		LinkAttrs:         netlink.LinkAttrs{Name: name, Flags: net.FlagUp, TxQLen: -1},
		MulticastSnooping: new(false),
	}
	err = addLink(bridge)
	return bridge.Index, err
}

func addLink(link netlink.Link) error {
	switch err := netlink.LinkAdd(link); {
	case errors.Is(err, unix.EOPNOTSUPP):
		return fmt.Errorf("the kernel has no %s devices: run `modprobe %[1]s`", link.Type())
	case err != nil:
		return fmt.Errorf("add the %s %s: %w", link.Type(), link.Attrs().Name, err)
	}
	return nil
}

// publicMTU is that of every node that is given none.
const publicMTU = 1500

// addVeth adds the interface of that number.
func (node *Node) addVeth(number, bridge int) error {
	veth := netlink.NewVeth(netlink.LinkAttrs{
		Name:        node.ports[number],
		MasterIndex: bridge,
		Flags:       net.FlagUp,
		MTU:         node.MTU,
		TxQLen:      -1,
		NumTxQueues: 1,
		NumRxQueues: 1,
	})
	if node.MTU < publicMTU {
		veth.GSOMaxSegs = 1 // neither a bridge nor a veth checks the segments of a GSO packet against the MTU
	}
	mac := node.mac(number)
	veth.PeerName = deviceName(number)
	veth.PeerHardwareAddr = mac[:]
	veth.PeerNamespace = netlink.NsFd(node.Namespace.Fd())
	return addLink(veth)
}

func (node *Node) addTAP(side, bridge int, s tun.Endpoint) error {
	name := node.ports[side]
	device, err := tun.OpenTAP(name, s)
	if err != nil {
		return err
	}
	node.devices[side] = device
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	return errors.Join(
		netlink.LinkSetTxQLen(link, tun.KernelQueueLen),
		netlink.LinkSetMasterByIndex(link, bridge),
		netlink.LinkSetUp(link))
}

func addressesOf(prefixes []netip.Prefix) (addresses []netip.Addr) {
	for _, p := range prefixes {
		addresses = append(addresses, p.Addr())
	}
	return addresses
}

// wanEndpoint treats every address as on-link if the node is on the public network, which therefore
// needs no routes.
func (node *Node) wanEndpoint() tun.Endpoint {
	nextHop := func(to netip.Addr) netip.Addr {
		if node.Behind != nil {
			for _, gateway := range node.Behind.LAN {
				if gateway.Addr().Is4() == to.Is4() && !gateway.Contains(to) {
					return gateway.Addr()
				}
			}
		}
		return to
	}
	return tun.Endpoint{
		MAC:       node.mac(0),
		Addrs:     addressesOf(node.Addresses),
		Proxied:   node.Reached(node.network.Plan.Nodes),
		Multicast: node.Config.Router.Multicast.Enabled || !node.IsRouter,
		NextHop:   nextHop,
	}
}

func (node *Node) lanEndpoint() tun.Endpoint {
	nextHop := func(to netip.Addr) netip.Addr {
		hop := to
		longest := -1
		for network, via := range node.Config.NextHops {
			if network.Bits() > longest && network.Contains(to) {
				hop = via
				longest = network.Bits()
			}
		}
		return hop
	}
	return tun.Endpoint{Addrs: addressesOf(node.LAN), Multicast: node.Config.Router.Multicast.Enabled, NextHop: nextHop}
}

func isOperating(link netlink.Link) bool {
	return link.Attrs().OperState == netlink.OperUp || link.Attrs().OperState == netlink.OperUnknown
}

func portsAreUp() (bool, error) {
	links, err := netlink.LinkList()
	for _, link := range links {
		if link.Attrs().MasterIndex != 0 && !isOperating(link) {
			return false, nil
		}
	}
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		return false, nil
	}
	return true, err
}

// waitFor polls for something that the kernel finishes asynchronously.
func waitFor(what string, ready func() (bool, error)) error {
	const timeout = 30 * time.Second
	for began := time.Now(); time.Since(began) < timeout; time.Sleep(time.Millisecond) {
		if done, err := ready(); done || err != nil {
			return err
		}
	}
	return fmt.Errorf("%s did not come up in %v", what, timeout)
}
