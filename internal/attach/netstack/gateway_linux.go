// Package netstack terminates the router's WAN side in this process, and proxies TCP, UDP and ping
// over the host's ordinary sockets, which needs no privilege. TCP is terminated by gVisor's
// netstack.
//
// It may import attach, newpacket and the core.
package netstack

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"

	"qrouter/internal/attach"
	"qrouter/router"
)

// Limits on what is open at once. Anything beyond them is refused or dropped.
const (
	maxConnecting  = 1024
	maxConnections = 16384
	maxUDPSockets  = 8192
	maxPings       = 1024
)

// Gateway is a router.Device that leads to whatever the host can reach.
type Gateway struct {
	*link
	stack *stack.Stack
	dial  Dialer
	ctx   context.Context
	stop  context.CancelFunc

	policy Policy

	udpMu      sync.Mutex
	udpSockets map[netip.AddrPort]*udpSocket // by the router's WAN address and port
	udpTimeout atomic.Int64                  // a time.Duration

	connections, pings quota
	sending            atomic.Int64 // connections that the LAN side has not closed
}

const nic = 1

// New returns a gateway that opens its sockets for TCP and ping with dial, where the policy allows.
func New(mtu int, policy Policy, dial Dialer) (*Gateway, error) {
	g := &Gateway{
		dial:       policy.Guard(dial),
		policy:     policy,
		udpSockets: map[netip.AddrPort]*udpSocket{},
		stack: stack.New(stack.Options{
			NetworkProtocols:   []stack.NetworkProtocolFactory{ipv4.NewProtocol, ipv6.NewProtocol},
			TransportProtocols: []stack.TransportProtocolFactory{tcp.NewProtocol},
		}),
	}
	var err error
	if g.link, err = newLink(mtu, g.ping, g.sendUDP); err != nil {
		return nil, err
	}
	g.ctx, g.stop = context.WithCancel(context.Background())

	// The buffers have to hold the bandwidth-delay product of a long, fast link.
	const (
		minBuffer     = 4 << 10
		defaultBuffer = 1 << 20
		maxBuffer     = 32 << 20
	)
	// netstack's RACK can stall for seconds after a burst of losses, and the slow start of its Reno
	// causes such a burst.
	sack := tcpip.TCPSACKEnabled(true)
	withoutRACK := tcpip.TCPRecovery(0)
	cubic := tcpip.CongestionControlOption("cubic")
	for _, stackErr := range []tcpip.Error{
		g.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &sack),
		g.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &withoutRACK),
		g.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &cubic),
		g.stack.SetTransportProtocolOption(tcp.ProtocolNumber,
			&tcpip.TCPSendBufferSizeRangeOption{Min: minBuffer, Default: defaultBuffer, Max: maxBuffer}),
		g.stack.SetTransportProtocolOption(tcp.ProtocolNumber,
			&tcpip.TCPReceiveBufferSizeRangeOption{Min: minBuffer, Default: defaultBuffer, Max: maxBuffer}),
		g.stack.CreateNIC(nic, g.endpoint),
		g.stack.SetPromiscuousMode(nic, true), // it answers for every address
		g.stack.SetSpoofing(nic, true),
	} {
		if stackErr != nil {
			err = errors.Join(err, fmt.Errorf("set up netstack: %v", stackErr))
		}
	}
	if err != nil {
		g.Close()
		return nil, err
	}
	g.stack.SetRouteTable([]tcpip.Route{
		{Destination: header.IPv4EmptySubnet, NIC: nic},
		{Destination: header.IPv6EmptySubnet, NIC: nic},
	})
	g.stack.SetTransportProtocolHandler(tcp.ProtocolNumber,
		tcp.NewForwarder(g.stack, 0, maxConnecting, g.proxyOutbound).HandlePacket)
	return g, nil
}

// Sending reports whether the LAN side may still have data for some connection.
func (g *Gateway) Sending() bool { return g.sending.Load() > 0 }

// Attach is an attach.Opener that hands over this gateway.
func (g *Gateway) Attach(attach.Request) (attach.Attachment, error) { return attachment{g}, nil }

// attachment does not close the gateway, which belongs to the caller of New.
type attachment struct{ gateway *Gateway }

func (a attachment) Side(int) (router.Device, string) { return a.gateway, "sockets" }

// Sync makes a UDP socket last as long as the NAT mapping that it serves.
func (a attachment) Sync(cfg router.Config) (router.Config, error) {
	a.gateway.udpTimeout.Store(int64(cfg.NAT.Timeouts.UDP))
	return cfg, nil
}

func (attachment) Close(bool) error { return nil }

// Close closes all connections and sockets.
func (g *Gateway) Close() {
	g.stop()
	g.stack.Close()
	g.close()
}

func destination(id stack.TransportEndpointID) netip.AddrPort {
	addr, _ := netip.AddrFromSlice(id.LocalAddress.AsSlice())
	return netip.AddrPortFrom(addr, id.LocalPort)
}

// quota counts open connections against a limit.
type quota struct{ used atomic.Int64 }

func (q *quota) acquire(limit int64) bool {
	if q.used.Add(1) > limit {
		q.release()
		return false
	}
	return true
}

func (q *quota) release() { q.used.Add(-1) }
