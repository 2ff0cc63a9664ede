package routes

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/newpacket"
	"qrouter/packet"
)

const firewallAdvice = "the host's firewall drops forwarded packets, as Docker's does. Let the router's through: " +
	"`iptables -I FORWARD -i " + config.StandInPrefix + "+ -j ACCEPT; iptables -I FORWARD -o " + config.StandInPrefix + "+ -j ACCEPT`, and the same with ip6tables; " +
	"or with nftables add `iifname \"" + config.StandInPrefix + "*\" accept` and `oifname \"" + config.StandInPrefix + "*\" accept` to the forward chain"

// checkFirewall warns if a packet that is sent out of a device and routed back
// into it does not arrive. That finds any kind of firewall. It must be called
// after Sync and before the router runs, and discards what else it reads.
func (g *gateway) checkFirewall(devices tun.Devices) error {
	side := slices.IndexFunc(g.interfaces, func(name string) bool { return name != "" })
	target := netip.AddrPortFrom(config.Placeholder.Next(), 9)
	loop := rule{priority: steerPriority, iif: config.StandInName(side), to: netip.PrefixFrom(target.Addr(), 32), table: firstTable + side}.netlink()
	if err := netlink.RuleAdd(loop); err != nil {
		return err
	}
	err := devices[side].Write(newpacket.UDP(netip.AddrPortFrom(config.Placeholder, 9), target, nil))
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
