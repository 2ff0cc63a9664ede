package portmap

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

// Interface has the Sockets of a real one. Linux would otherwise take packets to a LAN's address from the WAN too.
type Interface struct {
	Name  string
	Index int
}

func (i Interface) tied(more func(fd int) error) *net.ListenConfig {
	return &net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) // for an address that is still being tried out
			err = errors.Join(unix.BindToDevice(int(fd), i.Name), more(int(fd)))
		})
		return errors.Join(controlErr, err)
	}}
}

// ListenUDP implements Sockets.
func (i Interface) ListenUDP(at netip.AddrPort) (net.PacketConn, error) {
	network := "udp6"
	if at.Addr().Is4() {
		network = "udp4"
	}
	return i.tied(func(fd int) error {
		if !at.Addr().IsMulticast() {
			return nil
		}
		return unix.SetsockoptIPMreqn(fd, unix.SOL_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreqn{Multiaddr: at.Addr().As4(), Ifindex: int32(i.Index)})
	}).ListenPacket(context.Background(), network, at.String())
}

// ListenTCP implements Sockets.
func (i Interface) ListenTCP(at netip.AddrPort) (net.Listener, error) {
	return i.tied(func(int) error { return nil }).Listen(context.Background(), "tcp4", at.String())
}
