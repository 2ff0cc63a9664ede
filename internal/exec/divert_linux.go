package exec

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/machine"
	"qrouter/internal/attach/tun"
	"qrouter/router"
)

// --localhost and --loopback both lead traffic into the TUN device that the kernel would deliver locally. They do
// so with routing rules in the command's namespace, which need neither eBPF nor real root.

// The priorities of the rules. The kernel's own for local addresses is moved behind the others.
const (
	deliverPriority = 1 + iota
	localhostPriority
	loopbackPriority
	noSourcePriority
	localPriority
)

const localhostTable, loopbackTable, deliverTable = 113, 114, 115

// divertLocalTraffic runs in the command's namespace.
func divertLocalTraffic(setup childSetup) error {
	if len(setup.LocalhostPorts) == 0 && !setup.Loopback {
		return nil
	}
	flag := "--localhost"
	if setup.Loopback {
		flag = "--loopback"
	}
	link, err := netlink.LinkByName(setup.Device.Name)
	if err != nil {
		return err
	}
	for setting, value := range map[string]string{"route_localnet": "1", "accept_local": "1", "rp_filter": "2"} {
		err = errors.Join(err, machine.WriteSysctl("ipv4/conf/"+setup.Device.Name+"/"+setting, value))
	}
	if len(setup.LocalhostPorts) > 0 {
		err = errors.Join(err, routeLocalhost(setup.Device, link, setup.LocalhostPorts))
	}
	if setup.Loopback {
		err = errors.Join(err, routeLoopback(setup.Device, link))
	}
	err = errors.Join(err, moveLocalRule(unix.AF_INET))
	if v6Err := moveLocalRule(unix.AF_INET6); setup.Loopback && len(setup.Device.Peers) > 1 {
		err = errors.Join(err, v6Err)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", flag, err)
	}
	return nil
}

func newRule(priority int, to netip.Prefix) *netlink.Rule {
	rule := netlink.NewRule()
	rule.Priority = priority
	rule.Dst = tun.IPNet(to)
	return rule
}

func addRule(rule *netlink.Rule) error {
	if err := netlink.RuleAdd(rule); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add a routing rule for %v: %w", rule.Dst, err)
	}
	return nil
}

func moveLocalRule(family int) error {
	rule := netlink.NewRule()
	rule.Family = family
	rule.Table = unix.RT_TABLE_LOCAL
	rule.Priority = localPriority
	if err := netlink.RuleAdd(rule); err != nil {
		return fmt.Errorf("move the routing rule for local addresses: %w", err)
	}
	rule.Priority = 0
	return netlink.RuleDel(rule)
}

// commandAttachment is the attach.Attachment of the command's TUN device.
type commandAttachment struct {
	tun.Devices
	// device is the TUN device, with what --localhost and --loopback have to do to its packets.
	device      router.Device
	loopback6Fd int
}

func newCommandAttachment(setup childSetup, c *child) commandAttachment {
	device := tun.Adopt(setup.Device, c.tunFd)
	a := commandAttachment{tun.Devices{1: device}, device, c.loopback6Fd}
	if len(setup.LocalhostPorts) > 0 {
		a.device = localhostSwapper{a.device, setup.Device.Peers[0].Addr().As4()}
	}
	if c.loopback6Fd != 0 {
		a.device = newLoopback6Device(a.device, c.loopback6Fd)
	}
	return a
}

func (a commandAttachment) Side(index int) (router.Device, string) {
	_, name := a.Devices.Side(index)
	return a.device, name
}

func (a commandAttachment) Close(served bool) error {
	if a.loopback6Fd != 0 {
		_ = unix.Close(a.loopback6Fd) // holds no data to lose
	}
	return a.Devices.Close(served)
}
