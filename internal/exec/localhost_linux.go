package exec

import (
	"errors"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/packet"
	"qrouter/router"
)

// For --localhost, the command's namespace routes some ports of 127.0.0.1 into the TUN device. The
// router does not forward loopback addresses, so the address is swapped for an alias there. Both
// have the same one's-complement sum, so every checksum stays valid.
var (
	loopback       = [4]byte{127, 0, 0, 1}
	localhostAlias = [4]byte{10, 113, 116, 144}
)

// routeLocalhost leads some ports of 127.0.0.1 into the device, with the command's own address as their source.
func routeLocalhost(device config.Device, link netlink.Link, ports []uint16) error {
	to := netip.PrefixFrom(netip.AddrFrom4(loopback), 32)
	err := netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: tun.IPNet(to), Src: device.Peers[0].Addr().AsSlice(), Table: localhostTable})
	for _, port := range ports {
		rule := newRule(localhostPriority, to)
		rule.Dport = netlink.NewRulePortRange(port, port)
		rule.Table = localhostTable
		err = errors.Join(err, addRule(rule))

		// With ::1 unreachable on these ports, getaddrinfo returns 127.0.0.1 first. Without IPv6 this
		// fails, harmlessly.
		rule = newRule(localhostPriority, loopback6)
		rule.Dport = netlink.NewRulePortRange(port, port)
		rule.Type = unix.FR_ACT_UNREACHABLE
		_ = addRule(rule)
	}
	return err
}

// localhostSwapper swaps the address in the packets between own and 127.0.0.1. Those of --loopback have a
// loopback address at both ends.
type localhostSwapper struct {
	router.Device
	own [4]byte
}

func (s localhostSwapper) Read(buf []byte) (int, packet.Offload, error) {
	n, offload, err := s.Device.Read(buf)
	ip := buf[packet.Headroom:][:n]
	if n >= ipv4HeaderLen && [4]byte(ip[12:16]) == s.own {
		swap(ip, loopback, localhostAlias)
	}
	return n, offload, err
}

func (s localhostSwapper) Write(p *packet.Packet) error {
	swap(p.Bytes(), localhostAlias, loopback)
	return s.Device.Write(p)
}

const ipv4HeaderLen = 20

// swap replaces an address in an IPv4 header, and in the one that an ICMP error quotes.
func swap(ip []byte, from, to [4]byte) {
	const icmpHeaderLen = 8
	if len(ip) < ipv4HeaderLen || ip[0]>>4 != 4 {
		return
	}
	for _, field := range [][]byte{ip[12:16], ip[16:20]} {
		if [4]byte(field) == from {
			copy(field, to[:])
		}
	}
	const (
		unreachable  = 3
		timeExceeded = 11
	)
	icmp := ip[min(int(ip[0]&0xf)*4, len(ip)):]
	if packet.Proto(ip[9]) == packet.ICMP && len(icmp) > icmpHeaderLen && (icmp[0] == unreachable || icmp[0] == timeExceeded) {
		swap(icmp[icmpHeaderLen:], from, to)
	}
}

// localhostAlias returns the zero value without --localhost.
func (o *Options) localhostAlias() netip.Addr {
	if len(o.LocalhostPorts) == 0 {
		return netip.Addr{}
	}
	return netip.AddrFrom4(localhostAlias)
}
