package network

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"qrouter/internal/linux/namespace"
)

// watchInterfaces follows what programs do to the hosts' interfaces and to the switch's ports, until the network is closed.
func (n *Network) watchInterfaces() error {
	linked := map[string]*Node{}
	for _, node := range n.Nodes {
		if node.IsRouter {
			continue
		}
		if node.Config != nil {
			linked[node.ports[0]] = node
		}
		hasCarrier := map[string]bool{}
		for number := range node.Interfaces() {
			hasCarrier[deviceName(number)] = !node.isUnplugged(number)
		}
		err := n.watchLinks(node.Namespace, func(name string, flags uint32) error {
			var number int
			had, isOurs := hasCarrier[name]
			if _, err := fmt.Sscanf(name, "eth%d", &number); err != nil || !isOurs {
				return nil //nolint:nilerr // a program of the host has made it
			}
			// Other news must not undo what a program has done to the addresses.
			hasCarrier[name] = flags&unix.IFF_LOWER_UP != 0
			if had && hasCarrier[name] {
				return nil
			}
			return node.followInterface(number)
		})
		if err != nil {
			return fmt.Errorf("%s: %w", node.Name, err)
		}
	}
	// A veth shows its peer's state by itself, but the TUN device of a host's own link has to be told.
	return n.watchLinks(n.Switch, func(name string, _ uint32) error {
		node := linked[name]
		if node == nil {
			return nil
		}
		return n.Switch.Do(func() error {
			port, err := netlink.LinkByName(name)
			if err != nil {
				return nil //nolint:nilerr // it has been removed
			}
			return node.devices[1].SetCarrier(port.Attrs().RawFlags&unix.IFF_UP != 0)
		})
	})
}

// watchLinks reads netlink itself, since the library takes 64 KiB and a thread's stack for each of hundreds of namespaces.
func (n *Network) watchLinks(ns *namespace.Net, changed func(name string, flags uint32) error) error {
	var socket *os.File
	err := ns.Do(func() error {
		fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		socket = os.NewFile(uintptr(fd), "netlink")
		context.AfterFunc(n.ctx, func() { _ = socket.Close() }) // was only read
		return unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK})
	})
	if err != nil {
		return fmt.Errorf("watch the interfaces: %w", err)
	}
	n.group.Go(func() error {
		// The name is a message's first attribute, so the rest may be cut off.
		const nameAt = unix.SizeofNlMsghdr + unix.SizeofIfInfomsg + syscall.SizeofRtAttr
		message := make([]byte, nameAt+unix.IFNAMSIZ)
		for {
			length, err := socket.Read(message)
			if err != nil && !errors.Is(err, unix.ENOBUFS) {
				return nil //nolint:nilerr // the network is being closed
			}
			info := nl.DeserializeIfInfomsg(message[unix.SizeofNlMsghdr:])
			if length < len(message) || info.Family != unix.AF_UNSPEC {
				continue
			}
			name := unix.ByteSliceToString(message[nameAt:])
			if err := changed(name, info.Flags); err != nil && n.ctx.Err() == nil && !errors.Is(err, unix.ENETDOWN) {
				n.Log.Warn().Msgf("cannot follow the state of %s: %v", name, err)
			}
		}
	})
	return nil
}
