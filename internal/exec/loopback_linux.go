package exec

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/packet"
	"qrouter/router"
)

var (
	loopback4 = netip.MustParsePrefix("127.0.0.0/8")
	loopback6 = netip.MustParsePrefix("::1/128")
)

// deliverMark is the fwmark of the packets that have crossed the link, and go through lo.
const deliverMark = 0x7172

// routeLoopback leads all that the command sends to itself into the device. What comes back from there
// has another input interface than lo, and is delivered.
func routeLoopback(device config.Device, link netlink.Link) (err error) {
	divert := func(to netip.Prefix, source netip.Addr, from netip.Prefix) {
		rule := newRule(loopbackPriority, to)
		rule.IifName = "lo"
		rule.Table = loopbackTable
		if from.IsValid() {
			rule.Src = tun.IPNet(from)
		}
		route := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: tun.IPNet(to), Src: source.AsSlice(), Table: loopbackTable}
		err = errors.Join(err, netlink.RouteReplace(route), addRule(rule))
	}
	divert(loopback4, netip.AddrFrom4(loopback), netip.Prefix{})
	for _, own := range device.Peers {
		divert(netip.PrefixFrom(own.Addr(), own.Addr().BitLen()), netip.Addr{}, netip.Prefix{})
	}
	if len(device.Peers) == 1 {
		return err
	}
	// A route through the device cannot have the source ::1. But if a socket without a source finds no route, the
	// kernel picks one from all interfaces, which is ::1, and looks again.
	divert(loopback6, netip.Addr{}, loopback6)
	divert(loopback6, netip.Addr{}, netip.PrefixFrom(device.Peers[1].Addr(), 128))
	noSource := newRule(noSourcePriority, loopback6)
	noSource.IifName = "lo"
	noSource.Type = unix.FR_ACT_UNREACHABLE

	// The kernel answers a ping or a closed port on ::1 by the interface that the packet seems to have come in by.
	// This route makes that the device.
	err = errors.Join(err, netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: tun.IPNet(loopback6), Type: unix.RTN_LOCAL, Table: deliverTable}))
	for _, table := range []int{deliverTable, unix.RT_TABLE_LOCAL} {
		deliver := newRule(deliverPriority, netip.PrefixFrom(netip.IPv6Unspecified(), 0))
		deliver.Mark = deliverMark
		deliver.Table = table
		err = errors.Join(err, addRule(deliver))
	}
	// Newer kernels insist on lo for the answer to a ping, which then skips the link, but is not lost.
	byLo := newRule(loopbackPriority, loopback6)
	byLo.OifName = "lo"
	byLo.Table = unix.RT_TABLE_LOCAL
	return errors.Join(err, addRule(byLo), addRule(noSource))
}

// openLoopback6 returns the socket for a loopback6Device. It runs in the command's namespace.
func openLoopback6() (fd int, err error) {
	fd, err = unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return 0, fmt.Errorf("open a raw socket for ::1, which needs CAP_NET_RAW: %w", err)
	}
	return fd, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, deliverMark)
}

// loopback6Device sends the packets from or to ::1 through a raw socket, since the kernel accepts that address
// only on lo (RFC 4291, section 2.5.3).
type loopback6Device struct {
	router.Device
	fd       int
	splitter packet.Splitter
}

func newLoopback6Device(device router.Device, fd int) *loopback6Device {
	return &loopback6Device{device, fd, packet.Splitter{Pool: packet.NewPool(packet.MaxLen)}}
}

func (d *loopback6Device) Write(p *packet.Packet) error {
	if !p.IsIPv6() || !p.Src().Addr().IsLoopback() && !p.Dst().Addr().IsLoopback() {
		return d.Device.Write(p)
	}
	to := &unix.SockaddrInet6{Addr: p.Dst().Addr().As16()}
	for i := range p.Segments() {
		segment := d.splitter.Segment(p, i)
		segment.FinishChecksum()
		err := unix.Sendto(d.fd, segment.Bytes(), 0, to)
		segment.Release()
		if err != nil {
			return err
		}
	}
	return nil
}
