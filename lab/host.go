package lab

import (
	"context"
	"net"
	"net/netip"
	"os/exec"

	"qrouter/internal/network"
)

// Host is a network namespace with one interface, eth0. In an address, a node's name stands for its
// IPv4 address, or with a network such as "tcp6" for its IPv6 one. Sockets are closed with the lab.
type Host struct{ node *network.Node }

// Addr returns its IPv4 address.
func (h *Host) Addr() netip.Addr { return h.node.Addresses[0].Addr() }

// Addr6 returns its IPv6 address, or the zero one.
func (h *Host) Addr6() netip.Addr {
	if len(h.node.Addresses) < 2 {
		return netip.Addr{}
	}
	return h.node.Addresses[1].Addr()
}

// DialContext is that of net.Dialer, and fits http.Transport.
func (h *Host) DialContext(ctx context.Context, kind, address string) (net.Conn, error) {
	return network.OpenSocket(h.node, kind, address, func(kind, address string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, kind, address)
	})
}

// Listen is net.Listen.
func (h *Host) Listen(kind, address string) (net.Listener, error) {
	return network.OpenSocket(h.node, kind, address, net.Listen)
}

// ListenPacket is net.ListenPacket.
func (h *Host) ListenPacket(kind, address string) (net.PacketConn, error) {
	return network.OpenSocket(h.node, kind, address, net.ListenPacket)
}

// Command is exec.Command. The lab's names resolve for the program, and it ends
// with the lab, as does all that it starts. Leave its Path and Args as they are.
func (h *Host) Command(name string, args ...string) *exec.Cmd {
	return h.node.Command(append([]string{name}, args...)...)
}
