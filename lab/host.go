package lab

import (
	"context"
	"net"
	"net/netip"
	"os/exec"

	"qrouter/internal/network"
)

// Host is a network namespace with an interface for each router that it is behind: eth0, eth1 and so on. In an
// address, a node's name resolves to its IPv4 address, or to its IPv6 address with a network such as "tcp6". Sockets are closed with
// the lab.
type Host struct {
	network *network.Network
	node    *network.Node
}

// Addr returns the host's IPv4 address.
func (h *Host) Addr() netip.Addr { return h.node.Addresses[0].Addr() }

// Addr6 returns the host's IPv6 address, or the zero Addr if it has none.
func (h *Host) Addr6() netip.Addr {
	if len(h.node.Addresses) < 2 {
		return netip.Addr{}
	}
	return h.node.Addresses[1].Addr()
}

// DialContext is net.Dialer's DialContext in this host. It fits http.Transport.
func (h *Host) DialContext(ctx context.Context, kind, address string) (net.Conn, error) {
	if err := h.node.AwaitDNS(ctx, address); err != nil {
		return nil, &net.OpError{Op: "dial", Net: kind, Err: err}
	}
	return network.OpenSocket(h.node, kind, address, func(kind, address string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, kind, address)
	})
}

// Listen is net.Listen in this host.
func (h *Host) Listen(kind, address string) (net.Listener, error) {
	return network.OpenSocket(h.node, kind, address, net.Listen)
}

// ListenPacket is net.ListenPacket in this host.
func (h *Host) ListenPacket(kind, address string) (net.PacketConn, error) {
	return network.OpenSocket(h.node, kind, address, net.ListenPacket)
}

// Command is exec.Command in this host. The program can resolve the lab's names. It and its
// descendants are killed when the lab ends. Do not change the command's Path or Args.
func (h *Host) Command(name string, args ...string) *exec.Cmd {
	return h.node.Command(append([]string{name}, args...)...)
}
