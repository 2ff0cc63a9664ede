package routes

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/tun"
)

// SetDefaultRoute replaces this namespace's default route.
func SetDefaultRoute(via netip.Addr) error {
	err := netlink.RouteReplace(&netlink.Route{Dst: tun.IPNet(netip.PrefixFrom(via, 0).Masked()), Gw: via.AsSlice()})
	switch {
	case errors.Is(err, unix.EPERM):
		return errors.New("changing a route needs CAP_NET_ADMIN: in Docker add --cap-add NET_ADMIN")
	case errors.Is(err, unix.ENETUNREACH), errors.Is(err, unix.EHOSTUNREACH):
		return fmt.Errorf("%v is on none of this container's networks", via)
	}
	return err
}
