package routes

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"qrouter/internal/newpacket"
	"qrouter/packet"
	"qrouter/router"
)

const firewallAdvice = "the host's firewall drops forwarded packets, as Docker's does. Let the router's through: " +
	"`iptables -I FORWARD -i " + DevicePrefix + "+ -j ACCEPT; iptables -I FORWARD -o " + DevicePrefix + "+ -j ACCEPT`, and the same with ip6tables; " +
	"or with nftables add `iifname \"" + DevicePrefix + "*\" accept` and `oifname \"" + DevicePrefix + "*\" accept` to the forward chain"

// CheckFirewall warns if a packet that is sent out of a device and routed back
// into it does not arrive. That finds any kind of firewall. It must be called
// after Sync and before the router runs, and discards what else it reads.
func (g *Gateway) CheckFirewall(devices []router.Device) error {
	side := slices.IndexFunc(g.interfaces, func(name string) bool { return name != "" })
	target := netip.AddrPortFrom(Placeholder.Next(), 9)
	loop := rule{priority: steerPriority, iif: DeviceName(side), to: netip.PrefixFrom(target.Addr(), 32), table: firstTable + side}.netlink()
	if err := netlink.RuleAdd(loop); err != nil {
		return err
	}
	err := devices[side].Write(newpacket.UDP(netip.AddrPortFrom(Placeholder, 9), target, nil))
	arrived, p := false, packet.New(packet.MaxLen)
	for deadline := time.Now().Add(200 * time.Millisecond); err == nil && !arrived && time.Now().Before(deadline); {
		var n int
		var offload packet.Offload
		if n, offload, err = devices[side].Read(p.Buffer()); n == 0 {
			time.Sleep(time.Millisecond)
		}
		arrived = p.Parse(n, offload) == packet.Accepted && p.Dst() == target
	}
	if err == nil && !arrived {
		g.warn(firewallAdvice)
	}
	return errors.Join(err, netlink.RuleDel(loop))
}
