// Package dnsrelay makes the router the gateway of a container engine's network:
// it takes the address that the engine tells the containers, and relays DNS there.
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
	"qrouter/internal/service"
)

// Service serves each address of container.gateway.
type Service struct {
	claim    func(gateway netip.Addr) (lan netip.Prefix, err error)
	port     uint16
	resolver string
}

// New returns the service for this container.
func New() *Service { return &Service{claim: claim, port: dnsPort, resolver: firstResolver()} }

// Start takes the addresses, and relays DNS there until ctx is done. The addresses
// stay, so that the LAN need not learn of them again after a restart.
func (s *Service) Start(ctx context.Context, host service.Host) error {
	for _, gateway := range host.Snapshot().Spec.ContainerGateways {
		lan, err := s.claim(gateway)
		if err == nil {
			err = startRelay(ctx, netip.AddrPortFrom(gateway, s.port), lan, s.resolver)
		}
		if err != nil {
			return fmt.Errorf("container.gateway %v: %w", gateway, err)
		}
	}
	return nil
}

// Run has nothing to do that Start has not begun.
func (*Service) Run(ctx context.Context, _ service.Host) error {
	<-ctx.Done()
	return nil
}

// claim adds the address to the interface whose subnet has it.
func claim(gateway netip.Addr) (lan netip.Prefix, err error) {
	addresses, err := netlink.AddrList(nil, netlink.FAMILY_V4)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return lan, err
	}
	for _, a := range addresses {
		lan = machine.PrefixOf(a.IPNet)
		if !lan.Contains(gateway) {
			continue
		}
		device := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: a.LinkIndex}}
		err := netlink.AddrAdd(device, &netlink.Addr{IPNet: tun.IPNet(netip.PrefixFrom(gateway, lan.Bits()))})
		if errors.Is(err, unix.EEXIST) {
			err = nil
		}
		return lan, err
	}
	return lan, errors.New("it is on none of this container's networks")
}
