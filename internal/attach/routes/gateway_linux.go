package routes

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/guard"
	"qrouter/internal/attach/machine"
	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

// gateway keeps the host's rules and sysctls in step with a router. It is not safe for concurrent use.
type gateway struct {
	*machine.Sides
	kernelSides []int // the sides that are real interfaces
	guarded     bool  // there is a state file, whose connections need guard rules
	inherited   bool  // an earlier run has left rules
	journal     *machine.Journal
	gro         machine.GRO
	guard       *guard.Guard
	bound       *portSockets
	ports       packet.Range
	// forwards includes those of earlier configs, whose connections may still be open.
	forwards []nat.Forward
	warn     func(string)
}

func (g *gateway) sync(cfg router.Config) (router.Config, error) {
	s, err := machine.TakeSnapshot()
	if err != nil {
		return cfg, err
	}
	cfg = g.Describe(s, cfg)
	p := plan{
		interfaces:    g.Names,
		guarded:       g.guarded,
		ipv6:          namespace.HasIPv6(),
		lans:          machine.LANNetworks(cfg),
		otherNetworks: s.OtherNetworks(g.Names),
	}
	p.forwards4, p.forwards6 = g.journal.HostForwards(g.Names[0])
	if cfg.Sides[0].Kernel && cfg.NAT.Address.IsValid() {
		if err := g.shareAddress(&cfg.NAT, &p); err != nil {
			return cfg, err
		}
		wan := s.Link(g.Names[0])
		if wan != nil {
			g.bound.setForwards(cfg.NAT.Forwards, wan.Index)
		}
	}
	for _, name := range s.Uplinks(g.Names) {
		if forwards, _ := machine.Forwarding(name); forwards && g.Names[0] != "" {
			p.uplinks = append(p.uplinks, name)
		}
	}
	if err := installRules(p.rules()); err != nil { // before anything is forwarded
		return cfg, err
	}
	for _, i := range g.kernelSides {
		if err := routeInto(s.Link(config.TUNName(i)), i); err != nil {
			return cfg, fmt.Errorf("set up %s: %w", config.TUNName(i), err)
		}
		routeIPv6Into(s, i, cfg.Sides[i].MTU)
	}
	g.gro.Sync(s, g.Names[0], &cfg)
	uplinks := g.guard.Sync(s, g.Names, cfg, config.Routes)
	return cfg, g.journal.Forward(s, g.Names, uplinks, cfg, g.warn)
}

// maxOldForwards bounds the forwards that are remembered after their removal, since port mapping
// can create many.
const maxOldForwards = 128

const earlyDemux = "ipv4/ip_early_demux"

// shareAddress divides the WAN address's ports between the NAT and the host.
func (g *gateway) shareAddress(cfg *nat.Config, p *plan) error {
	if err := g.reservePorts(cfg); err != nil {
		return err
	}
	g.bound.fitLimits(cfg, g.warn)
	cfg.Host = g.bound
	// The rules stay while the WAN has no address. Otherwise, when the address returned, the host
	// would reset connections until the next Sync.
	if g.Public.IsValid() {
		p.public = []netip.Addr{g.Public}
	}
	for _, alias := range cfg.Aliases {
		if !slices.Contains(p.public, alias.Address) {
			p.public = append(p.public, alias.Address)
		}
	}
	stillConfigured := func(known nat.Forward) bool {
		return slices.ContainsFunc(cfg.Forwards, func(f nat.Forward) bool {
			return known.Proto == f.Proto && known.Ports == f.Ports
		})
	}
	old := slices.DeleteFunc(g.forwards, stillConfigured)
	old = old[max(len(old)-maxOldForwards, 0):]
	g.forwards = slices.Concat(old, cfg.Forwards)
	g.ports = cfg.Ports
	p.hostPorts = map[packet.Proto][]packet.Range{packet.TCP: g.hostPorts(packet.TCP), packet.UDP: g.hostPorts(packet.UDP)}
	// The kernel does not forward a packet for which early demux has found a socket. That matters
	// only for a server that the host starts on a NAT port, and only until the next Sync, so a
	// failure is ignored.
	_ = g.journal.Set(earlyDemux, "0")
	return nil
}

// routeInto prepares a side's TUN device, and adds its table's IPv4 default route. All of that
// disappears with the device.
func routeInto(device *netlink.LinkAttrs, side int) error {
	if device == nil {
		return errors.New("it is gone")
	}
	// What the router writes may have the host's own address as its source. A
	// device's loose rp_filter wins over a strict one for all.
	for setting, value := range map[string]string{"forwarding": "1", "accept_local": "1", "rp_filter": "2", "send_redirects": "0"} {
		name := "ipv4/conf/" + device.Name + "/" + setting
		current, _ := machine.ReadSysctl(name)
		if current != value {
			if err := machine.WriteSysctl(name, value); err != nil {
				return err
			}
		}
	}
	ignoreExisting := func(err error) error {
		if errors.Is(err, unix.EEXIST) {
			return nil
		}
		return err
	}
	// rp_filter drops everything from a device that has no address.
	err := ignoreExisting(netlink.AddrAdd(&netlink.Device{LinkAttrs: *device},
		&netlink.Addr{IPNet: tun.IPNet(netip.PrefixFrom(config.Placeholder, 32)), Scope: unix.RT_SCOPE_HOST}))
	return errors.Join(err, ignoreExisting(netlink.RouteAdd(defaultRoute(device, side, netip.IPv4Unspecified()))))
}

func defaultRoute(device *netlink.LinkAttrs, side int, unspecified netip.Addr) *netlink.Route {
	return &netlink.Route{
		LinkIndex: device.Index,
		Dst:       tun.IPNet(netip.PrefixFrom(unspecified, 0)),
		Table:     firstTable + side,
		Protocol:  ourProtocol,
	}
}

// routeIPv6Into adds the IPv6 default route. That of a LAN has the LAN's MTU: br_netfilter reassembles
// a datagram and forgets its fragments' size, and the router would refuse it in one piece.
func routeIPv6Into(s *machine.Snapshot, side, mtu int) {
	const minMTU, maxMTU = 1280, 65520 // the kernel lowers a route's MTU to the latter
	route := defaultRoute(s.Link(config.TUNName(side)), side, netip.IPv6Unspecified())
	if side > 0 && mtu >= minMTU && mtu <= maxMTU {
		route.MTU = mtu
	}
	isCurrent := func(r netlink.Route) bool { return r.LinkIndex == route.LinkIndex && r.MTU == route.MTU }
	if !slices.ContainsFunc(s.RoutesOfTable(route.Table, unix.AF_INET6), isCurrent) { // each replacement causes another Sync
		_ = netlink.RouteReplace(route) // fails where IPv6 is off
	}
}

// close restores the host. With keepGuard the rules stay, and the NAT's ports stay reserved.
func (g *gateway) close(keepGuard bool) error {
	g.bound.close()
	if keepGuard {
		return g.journal.Restore(reservedPorts)
	}
	// Forwarding is turned off before the rules that filter it are removed.
	return errors.Join(g.journal.Restore(), installRules(nil))
}
