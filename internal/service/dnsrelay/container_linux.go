// Package dnsrelay makes the router the gateway of a container engine's network:
// it takes the address that the engine tells the containers, and answers names there.
//
// It may import linux, attach and the core.
package dnsrelay

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/machine"
	"qrouter/internal/attach/tun"
)

// Stand takes an address and relays DNS there until ctx is done. The address
// stays, so that the LAN need not learn of it again after a restart.
func Stand(ctx context.Context, gateway netip.Addr) error {
	lan, err := claim(gateway)
	if err == nil {
		err = relayNames(ctx, netip.AddrPortFrom(gateway, dnsPort), lan, firstResolver())
	}
	if err != nil {
		return fmt.Errorf("container.gateway %v: %w", gateway, err)
	}
	return nil
}

func claim(gateway netip.Addr) (lan netip.Prefix, err error) {
	addresses, err := netlink.AddrList(nil, netlink.FAMILY_V4)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return lan, err
	}
	for _, a := range addresses {
		if lan = machine.PrefixOf(a.IPNet); lan.Contains(gateway) {
			device := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: a.LinkIndex}}
			if err := netlink.AddrAdd(device, &netlink.Addr{IPNet: tun.IPNet(netip.PrefixFrom(gateway, lan.Bits()))}); !errors.Is(err, unix.EEXIST) {
				return lan, err
			}
			return lan, nil
		}
	}
	return lan, errors.New("it is on none of this container's networks")
}
