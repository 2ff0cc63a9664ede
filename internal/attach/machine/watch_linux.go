package machine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// Watch calls changed whenever a link, address, route, rule, tc filter or forwarding sysctl may
// have changed, until ctx is done.
func Watch(ctx context.Context, changed func()) error {
	return listen(ctx, ignoringContent(changed), unix.NETLINK_ROUTE,
		unix.RTNLGRP_LINK, unix.RTNLGRP_TC,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_NETCONF,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV6_NETCONF)
}

// WatchFirewall does the same for nftables.
func WatchFirewall(ctx context.Context, changed func()) error {
	return listen(ctx, ignoringContent(changed), unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES)
}

// WatchRoutes does the same for what can move a flow to another interface. Links count, because
// the IPv4 routes of one that goes down disappear without a message.
func WatchRoutes(ctx context.Context, changed func()) error {
	return listen(ctx, ignoringContent(changed), unix.NETLINK_ROUTE,
		unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR,
		unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE)
}

// WatchFirewallRules is WatchFirewall without the changes to sets, which some programs make all the time.
func WatchFirewallRules(ctx context.Context, changed func()) error {
	isAboutRules := func(m syscall.NetlinkMessage) bool { return m.Header.Type&0xff <= unix.NFT_MSG_DELRULE }
	return listen(ctx, func(datagram []byte) {
		messages, err := syscall.ParseNetlinkMessage(datagram)
		if err != nil || len(messages) == 0 || slices.ContainsFunc(messages, isAboutRules) {
			changed()
		}
	}, unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES)
}

func ignoringContent(changed func()) func([]byte) { return func([]byte) { changed() } }

// listen passes on each datagram. An empty one stands for an overflow, which also means a change.
func listen(ctx context.Context, received func(datagram []byte), protocol int, groups ...int) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return fmt.Errorf("watch the host's network: %w", err)
	}
	address := &unix.SockaddrNetlink{Family: unix.AF_NETLINK}
	for _, group := range groups {
		address.Groups |= 1 << (group - 1)
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	if err := unix.Bind(fd, address); err != nil {
		return errors.Join(fmt.Errorf("watch the host's network: %w", err), socket.Close())
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() }) // ends the goroutine
	go func() {
		for datagram := make([]byte, 8192); ctx.Err() == nil; {
			n, _ := socket.Read(datagram)
			received(datagram[:n])
		}
	}()
	return nil
}
