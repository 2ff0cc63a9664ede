package exec

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/machine"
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

// routeLocalhost runs in the command's namespace.
func routeLocalhost(device config.Device, ports []uint16) error {
	const table = 113
	link, err := netlink.LinkByName(device.Name)
	if err != nil {
		return err
	}
	for setting, value := range map[string]string{"route_localnet": "1", "accept_local": "1", "rp_filter": "2"} {
		err = errors.Join(err, machine.WriteSysctl("ipv4/conf/"+device.Name+"/"+setting, value))
	}
	to := &net.IPNet{IP: loopback[:], Mask: net.CIDRMask(32, 32)}
	err = errors.Join(
		err,
		netlink.RouteAdd(&netlink.Route{
			LinkIndex: link.Attrs().Index,
			Dst:       to,
			Src:       device.Peers[0].Addr().AsSlice(),
			Table:     table,
		}))
	// With ::1 unreachable on these ports, getaddrinfo returns 127.0.0.1 first. Without IPv6 this
	// fails, harmlessly.
	_ = divert(unix.AF_INET6, &net.IPNet{
		IP:   net.IPv6loopback,
		Mask: net.CIDRMask(128, 128),
	}, ports, func(r *netlink.Rule) { r.Type = unix.FR_ACT_UNREACHABLE })
	return errors.Join(err, divert(unix.AF_INET, to, ports, func(r *netlink.Rule) { r.Table = table }))
}

// divert adds a routing rule for each port, and moves the rule for local addresses behind them.
func divert(family int, to *net.IPNet, ports []uint16, setAction func(*netlink.Rule)) error {
	newRule := func(priority, table int) *netlink.Rule {
		rule := netlink.NewRule()
		rule.Family = family
		rule.Priority = priority
		rule.Table = table
		return rule
	}
	for _, port := range ports {
		rule := newRule(1, 0)
		rule.Dst = to
		rule.Dport = netlink.NewRulePortRange(port, port)
		setAction(rule)
		if err := netlink.RuleAdd(rule); err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("port %d: %w", port, err)
		}
	}
	if err := netlink.RuleAdd(newRule(2, unix.RT_TABLE_LOCAL)); err != nil {
		return err
	}
	return netlink.RuleDel(newRule(0, unix.RT_TABLE_LOCAL))
}

// commandAttachment is the attach.Attachment of the command's TUN device.
type commandAttachment struct {
	tun.Devices
	swapsLocalhost bool
}

func (s commandAttachment) Side(index int) (router.Device, string) {
	device, name := s.Devices.Side(index)
	if s.swapsLocalhost {
		device = localhostSwapper{device}
	}
	return device, name
}

type localhostSwapper struct{ router.Device }

func (s localhostSwapper) Read(buf []byte) (int, packet.Offload, error) {
	n, offload, err := s.Device.Read(buf)
	swap(buf[packet.Headroom:][:n], loopback, localhostAlias)
	return n, offload, err
}

func (s localhostSwapper) Write(p *packet.Packet) error {
	swap(p.Bytes(), localhostAlias, loopback)
	return s.Device.Write(p)
}

// swap replaces an address in an IPv4 header, and in the one that an ICMP error quotes.
func swap(ip []byte, from, to [4]byte) {
	const (
		headerLen     = 20
		icmpHeaderLen = 8
	)
	if len(ip) < headerLen || ip[0]>>4 != 4 {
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

func localhostAddress() netip.Addr { return netip.AddrFrom4(localhostAlias) }
