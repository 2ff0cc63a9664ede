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

// Local provides sockets on the router's own LAN addresses, for a LAN that is a TUN device. No
// kernel has those addresses, so services such as port mapping cannot use ordinary sockets there.
type Local struct {
	stack    *stack.Stack
	endpoint *channel.Endpoint
	own      []netip.Addr
	ports    []uint16
	arrived  chan []byte
}

// localQueueLen bounds the packets that wait in each direction.
const localQueueLen = 64

// NewLocal receives packets for the given ports, and passes the replies to send, until ctx is done.
func NewLocal(ctx context.Context, side router.Side, ports []uint16, send func(ip []byte)) (l *Local, err error) {
	l = &Local{
		endpoint: channel.New(localQueueLen, uint32(side.MTU), ""),
		ports:    ports,
		arrived:  make(chan []byte, localQueueLen),
		stack: stack.New(stack.Options{
			NetworkProtocols:   []stack.NetworkProtocolFactory{ipv4.NewProtocol, ipv6.NewProtocol},
			TransportProtocols: []stack.TransportProtocolFactory{tcp.NewProtocol, udp.NewProtocol},
		}),
	}
	context.AfterFunc(ctx, l.stack.Close)
	l.endpoint.LinkEPCapabilities = stack.CapabilityRXChecksumOffload // with checksum offload they arrive incomplete
	err = setupError(l.stack.CreateNIC(nic, l.endpoint))
	for _, own := range []netip.Addr{side.Address.Addr(), side.Address6.Addr()} {
		if own.IsValid() {
			address := tcpip.ProtocolAddress{
				Protocol:          versionOf(own),
				AddressWithPrefix: tcpip.AddrFromSlice(own.AsSlice()).WithPrefix(),
			}
			l.own = append(l.own, own)
			err = errors.Join(err, setupError(l.stack.AddProtocolAddress(nic, address, stack.AddressProperties{})))
		}
	}
	l.stack.SetRouteTable([]tcpip.Route{
		{Destination: header.IPv4EmptySubnet, NIC: nic},
		{Destination: header.IPv6EmptySubnet, NIC: nic},
	})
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

// Take reports whether a packet is for these sockets, and then queues a copy. It serves a
// router.LocalStack.
func (l *Local) Take(p *packet.Packet) bool {
	to := p.Dst()
	hasPorts := p.Proto() == packet.TCP || p.Proto() == packet.UDP
	isForUs := to.Addr().IsMulticast() || slices.Contains(l.own, to.Addr())
	if !hasPorts || !isForUs || !slices.Contains(l.ports, to.Port()) {
		return false
	}
	if len(l.arrived) < cap(l.arrived) { // this is the only sender, so the send cannot block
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

// ListenUDP listens on one of the router's addresses, or joins a multicast group.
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

// ListenTCP listens on one of the router's addresses.
func (l *Local) ListenTCP(at netip.AddrPort) (net.Listener, error) {
	listener, err := gonet.ListenTCP(l.stack,
		tcpip.FullAddress{NIC: nic, Addr: tcpip.AddrFromSlice(at.Addr().AsSlice()), Port: at.Port()},
		versionOf(at.Addr()))
	if err != nil {
		return nil, err
	}
	return listener, nil
}
