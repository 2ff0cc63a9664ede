package machine

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Watch calls changed whenever a link, address, route, rule, tc filter or forwarding sysctl may
// have changed, until ctx is done.
func Watch(ctx context.Context, changed func()) error {
	return listen(ctx, changed, unix.NETLINK_ROUTE,
		unix.RTNLGRP_LINK, unix.RTNLGRP_TC,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_NETCONF,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV6_NETCONF)
}

// WatchFirewall does the same for nftables.
func WatchFirewall(ctx context.Context, changed func()) error {
	return listen(ctx, changed, unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES)
}

func listen(ctx context.Context, changed func(), protocol int, groups ...int) error {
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
		// The content is ignored, since the caller takes a new snapshot. An error is an overflow,
		// which also means a change.
		for message := make([]byte, 1); ctx.Err() == nil; {
			_, _ = socket.Read(message)
			changed()
		}
	}()
	return nil
}
