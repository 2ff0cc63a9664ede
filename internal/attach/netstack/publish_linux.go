package netstack

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/waiter"

	"qrouter/packet"
)

// Publish forwards one of the host's ports to an IPv4 address behind the router, until the gateway
// is closed.
func (g *Gateway) Publish(proto packet.Proto, outside, inside netip.AddrPort) error {
	network := proto.String()
	if outside.Addr().Is4() {
		network += "4" // or Go would listen on IPv6 too, for 0.0.0.0
	}
	if proto == packet.UDP {
		return g.publishUDP(network, outside, inside)
	}
	listener, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(outside))
	if err != nil {
		return err
	}
	context.AfterFunc(g.ctx, func() { _ = listener.Close() })
	go func() {
		for g.ctx.Err() == nil {
			if client, err := listener.AcceptTCP(); err == nil {
				go g.proxyInbound(client, inside)
			} else {
				time.Sleep(10 * time.Millisecond) // out of descriptors
			}
		}
	}()
	return nil
}

func (g *Gateway) publishUDP(network string, outside, inside netip.AddrPort) error {
	g.udpMu.Lock()
	defer g.udpMu.Unlock()
	if g.udpSockets[inside] != nil {
		return fmt.Errorf("UDP port %d is published already, and its replies can leave by one address alone", inside.Port())
	}
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(outside))
	if err != nil {
		return err
	}
	s := newUDPSocket(conn, inside)
	s.published = true
	g.udpSockets[inside] = s
	go g.receiveUDP(s)
	return nil
}

// proxyInbound connects an accepted client to the inside. The client's handshake is complete, so it
// sees a refusal as a reset.
func (g *Gateway) proxyInbound(client *net.TCPConn, inside netip.AddrPort) {
	if !g.connections.acquire(maxConnections) {
		reset(client)
		return
	}
	defer g.connections.release()
	from := client.RemoteAddr().(*net.TCPAddr).AddrPort()
	var events waiter.Queue
	endpoint, err := g.connect(&events, netip.AddrPortFrom(g.policy.insideAddr(from.Addr().Unmap()), from.Port()), inside)
	if err != nil {
		reset(client)
		return
	}
	g.relay(endpoint, &events, client)
}

var errNotConnected = errors.New("not connected")

func fullAddress(a netip.AddrPort) tcpip.FullAddress {
	return tcpip.FullAddress{NIC: nic, Addr: tcpip.AddrFromSlice(a.Addr().AsSlice()), Port: a.Port()}
}

func (g *Gateway) connect(events *waiter.Queue, from, to netip.AddrPort) (tcpip.Endpoint, error) {
	endpoint, stackErr := g.stack.NewEndpoint(tcp.ProtocolNumber, header.IPv4ProtocolNumber, events)
	if stackErr != nil {
		return nil, errNotConnected
	}
	entry, ready := waiter.NewChannelEntry(waiter.WritableEvents)
	events.EventRegister(&entry)
	defer events.EventUnregister(&entry)
	if endpoint.Bind(fullAddress(from)) != nil { // an earlier connection from that port is still closing
		stackErr = endpoint.Bind(fullAddress(netip.AddrPortFrom(from.Addr(), 0)))
	}
	if stackErr == nil {
		stackErr = endpoint.Connect(fullAddress(to))
	}
	if _, started := stackErr.(*tcpip.ErrConnectStarted); started {
		select {
		case <-g.ctx.Done():
		case <-ready:
			stackErr = endpoint.LastError()
		}
	}
	if stackErr != nil {
		endpoint.Close()
		return nil, errNotConnected
	}
	return endpoint, nil
}
