package routes

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// watch calls changed, until ctx is done, when a link, address or route may have.
func watch(ctx context.Context, changed func()) error {
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return fmt.Errorf("watch the host's network: %w", err)
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return errors.Join(fmt.Errorf("watch the host's network: %w", err), socket.Close())
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() }) // ends the goroutine
	go func() {
		// What changed does not matter, and an overflow only says that much did.
		for message := make([]byte, 1); ctx.Err() == nil; {
			_, _ = socket.Read(message)
			changed()
		}
	}()
	return nil
}
