package netstack

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"

	"qrouter/packet"
	"qrouter/router"
)

// Local has sockets on the router's own addresses on a LAN that is a TUN device, where no kernel has them.
type Local struct {
	stack    *stack.Stack
	endpoint *channel.Endpoint
	own      []netip.Addr
	ports    []uint16
	arrived  chan []byte
}

// localQueueLen bounds the packets that wait in each direction.
const localQueueLen = 64

// NewLocal takes what comes to those ports, and hands its answers to send, until ctx is done.
func NewLocal(ctx context.Context, side router.Side, ports []uint16, send func(ip []byte)) (l *Local, err error) {
	l = &Local{endpoint: channel.New(localQueueLen, uint32(side.MTU), ""), ports: ports, arrived: make(chan []byte, localQueueLen), stack: stack.New(stack.Options{
		NetworkProtocols:   []stack.NetworkProtocolFactory{ipv4.NewProtocol, ipv6.NewProtocol},
		TransportProtocols: []stack.TransportProtocolFactory{tcp.NewProtocol, udp.NewProtocol},
	})}
	context.AfterFunc(ctx, l.stack.Close)
	l.endpoint.LinkEPCapabilities = stack.CapabilityRXChecksumOffload // the kernel leaves them undone
	err = setupError(l.stack.CreateNIC(nic, l.endpoint))
	for _, own := range []netip.Addr{side.Address.Addr(), side.Address6.Addr()} {
		if own.IsValid() {
			address := tcpip.ProtocolAddress{Protocol: versionOf(own), AddressWithPrefix: tcpip.AddrFromSlice(own.AsSlice()).WithPrefix()}
			l.own = append(l.own, own)
			err = errors.Join(err, setupError(l.stack.AddProtocolAddress(nic, address, stack.AddressProperties{})))
		}
	}
	l.stack.SetRouteTable([]tcpip.Route{{Destination: header.IPv4EmptySubnet, NIC: nic}, {Destination: header.IPv6EmptySubnet, NIC: nic}})
	go l.deliver(ctx)
	go func() {
		for p := l.endpoint.ReadContext(ctx); p != nil; p = l.endpoint.ReadContext(ctx) {
			view := p.ToView()
			send(view.AsSlice())
			view.Release()
			p.DecRef()
		}
	}()
	return l, err
}

func setupError(err tcpip.Error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("set up netstack: %v", err)
}

func versionOf(addr netip.Addr) tcpip.NetworkProtocolNumber {
	if addr.Is6() {
		return ipv6.ProtocolNumber
	}
	return ipv4.ProtocolNumber
}

// Take is for a router.LocalStack.
func (l *Local) Take(p *packet.Packet) bool {
	to := p.Dst()
	if p.Proto() != packet.TCP && p.Proto() != packet.UDP || !slices.Contains(l.ports, to.Port()) || !to.Addr().IsMulticast() && !slices.Contains(l.own, to.Addr()) {
		return false
	}
	if len(l.arrived) < cap(l.arrived) { // nobody else adds any
		l.arrived <- slices.Clone(p.Bytes())
	}
	return true
}

func (l *Local) deliver(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case ip := <-l.arrived:
			version := ipv4.ProtocolNumber
			if header.IPVersion(ip) == header.IPv6Version {
				version = ipv6.ProtocolNumber
			}
			p := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(ip)})
			l.endpoint.InjectInbound(version, p)
			p.DecRef()
		}
	}
}

// ListenUDP also takes a group, and joins it.
func (l *Local) ListenUDP(at netip.AddrPort) (net.PacketConn, error) {
	address := tcpip.FullAddress{NIC: nic, Addr: tcpip.AddrFromSlice(at.Addr().AsSlice()), Port: at.Port()}
	if at.Addr().IsMulticast() {
		if err := setupError(l.stack.JoinGroup(versionOf(at.Addr()), nic, address.Addr)); err != nil {
			return nil, err
		}
		address.Addr = tcpip.Address{}
	}
	socket, err := gonet.DialUDP(l.stack, &address, nil, versionOf(at.Addr()))
	if err != nil {
		return nil, err
	}
	return socket, nil
}

// ListenTCP takes one of the router's addresses.
func (l *Local) ListenTCP(at netip.AddrPort) (net.Listener, error) {
	listener, err := gonet.ListenTCP(l.stack, tcpip.FullAddress{NIC: nic, Addr: tcpip.AddrFromSlice(at.Addr().AsSlice()), Port: at.Port()}, versionOf(at.Addr()))
	if err != nil {
		return nil, err
	}
	return listener, nil
}
