// Package netstack ends the router's WAN side in this process, TCP in gVisor's netstack, and
// carries TCP, UDP and ping on from there over the host's ordinary sockets. It may import
// attach, newpacket and the core.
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

// The most that can be open at once. More are refused or dropped.
const (
	maxConnecting  = 1024
	maxConnections = 16384
	maxUDPSockets  = 8192
	maxPings       = 1024
)

// Gateway is a router.Device behind which lies whatever the host can reach.
type Gateway struct {
	*link
	stack *stack.Stack
	dial  Dialer
	ctx   context.Context
	stop  context.CancelFunc

	policy Policy

	udpMu      sync.Mutex
	udpSockets map[netip.AddrPort]*udpSocket // by the router's end
	udpTimeout atomic.Int64                  // a time.Duration

	connections, pings quota
	sending            atomic.Int64 // connections that the LAN side has not closed
}

const nic = 1

// New returns a gateway that opens its sockets for TCP and ping with dial, where the policy allows.
func New(mtu int, policy Policy, dial Dialer) (*Gateway, error) {
	g := &Gateway{dial: policy.Guard(dial), policy: policy, udpSockets: map[netip.AddrPort]*udpSocket{}, stack: stack.New(stack.Options{
		NetworkProtocols:   []stack.NetworkProtocolFactory{ipv4.NewProtocol, ipv6.NewProtocol},
		TransportProtocols: []stack.TransportProtocolFactory{tcp.NewProtocol},
	})}
	var err error
	if g.link, err = newLink(mtu, g.ping, g.sendUDP); err != nil {
		return nil, err
	}
	g.ctx, g.stop = context.WithCancel(context.Background())

	// The buffers have to hold a long, fast link's window.
	const (
		minBuffer     = 4 << 10
		defaultBuffer = 1 << 20
		maxBuffer     = 32 << 20
	)
	// After a burst of losses netstack's RACK can stall for seconds, and its Reno's slow start causes one.
	sack := tcpip.TCPSACKEnabled(true)
	withoutRACK := tcpip.TCPRecovery(0)
	cubic := tcpip.CongestionControlOption("cubic")
	for _, stackErr := range []tcpip.Error{
		g.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &sack),
		g.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &withoutRACK),
		g.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &cubic),
		g.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &tcpip.TCPSendBufferSizeRangeOption{Min: minBuffer, Default: defaultBuffer, Max: maxBuffer}),
		g.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &tcpip.TCPReceiveBufferSizeRangeOption{Min: minBuffer, Default: defaultBuffer, Max: maxBuffer}),
		g.stack.CreateNIC(nic, g.endpoint),
		g.stack.SetPromiscuousMode(nic, true), // it stands for every address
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
	g.stack.SetRouteTable([]tcpip.Route{{Destination: header.IPv4EmptySubnet, NIC: nic}, {Destination: header.IPv6EmptySubnet, NIC: nic}})
	g.stack.SetTransportProtocolHandler(tcp.ProtocolNumber, tcp.NewForwarder(g.stack, 0, maxConnecting, g.proxyOutbound).HandlePacket)
	return g, nil
}

// Sending reports whether the LAN side may still have data for some connection.
func (g *Gateway) Sending() bool { return g.sending.Load() > 0 }

// Attach is an attach.Opener that hands over this gateway.
func (g *Gateway) Attach(attach.Request) (attach.Attachment, error) { return attachment{g}, nil }

// attachment leaves the gateway open, for whoever made it.
type attachment struct{ gateway *Gateway }

func (a attachment) Side(int) (router.Device, string) { return a.gateway, "sockets" }

// Sync keeps a socket for as long as the router keeps its port.
func (a attachment) Sync(cfg router.Config) (router.Config, error) {
	a.gateway.udpTimeout.Store(int64(cfg.NAT.Timeouts.UDP))
	return cfg, nil
}

func (attachment) Close(bool) error { return nil }

// Close ends all that is open.
func (g *Gateway) Close() {
	g.stop()
	g.stack.Close()
	g.close()
}

func destination(id stack.TransportEndpointID) netip.AddrPort {
	addr, _ := netip.AddrFromSlice(id.LocalAddress.AsSlice())
	return netip.AddrPortFrom(addr, id.LocalPort)
}

// quota counts what is open.
type quota struct{ used atomic.Int64 }

func (q *quota) acquire(limit int64) bool {
	if q.used.Add(1) > limit {
		q.release()
		return false
	}
	return true
}

func (q *quota) release() { q.used.Add(-1) }
