package routes

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Watch signals, until ctx is done, that a link, address or route may have changed.
// Changes that come while a signal waits are folded into it.
func Watch(ctx context.Context) (<-chan struct{}, error) {
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("watch the host's network: %w", err)
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return nil, errors.Join(fmt.Errorf("watch the host's network: %w", err), socket.Close())
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() }) // ends the goroutine
	changes := make(chan struct{}, 1)
	go func() {
		// What changed does not matter, and an overflow only says that much did.
		for message := make([]byte, 1); ctx.Err() == nil; {
			_, _ = socket.Read(message)
			select {
			case changes <- struct{}{}:
			default:
			}
		}
	}()
	return changes, nil
}
