package routes

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach"
	"qrouter/internal/config"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

// gateway keeps the host's rules and sysctls in step with a router. It is not safe for concurrent use.
type gateway struct {
	interfaces         []string // for each side, or "" for one that is a TUN device
	guarded, inherited bool
	journal            *journal
	claims             *claims
	ports              packet.Range
	// public is the WAN's latest address. Its rules stay while the WAN has none: if
	// it comes back, the host would reset connections before the next Sync.
	public netip.Addr
	// forwards includes those of earlier configs, whose connections may live on.
	forwards []nat.Forward

	report func(warning string)
	warned map[string]bool
}

// openGateway finds the interfaces, and changes nothing yet. With a state file, LAN hosts'
// connections are protected from the host while no router runs.
func openGateway(r attach.Request) (*gateway, error) {
	s, err := takeSurvey()
	if err != nil {
		return nil, err
	}
	g := &gateway{interfaces: make([]string, len(r.Config.Sides)), guarded: r.Config.State.File != "", claims: &claims{sockets: map[port]int{}}, report: r.Warn, warned: map[string]bool{}}
	for _, i := range r.Sides {
		side := r.Config.Router.Sides[i]
		name, err := s.resolve(r.Config.Sides[i].Interface)
		if err != nil {
			return nil, err
		}
		if slices.Contains(g.interfaces, name) {
			return nil, fmt.Errorf("two sides are on %s: each needs an interface of its own", name)
		}
		if s.describe(name, true, &side); i > 0 && !side.Address.IsValid() {
			return nil, fmt.Errorf("%s has no IPv4 address: give it one, as with `ip address add 192.168.1.1/24 dev %[1]s`", name)
		}
		g.interfaces[i] = name
	}
	rules, _, err := installedRules()
	g.inherited = len(rules) > 0
	g.journal = openJournal(g.inherited)
	return g, err
}

func (g *gateway) warn(warning string) {
	if !g.warned[warning] {
		g.warned[warning] = true
		g.report(warning)
	}
}

// sync sets the host up for a config whose devices exist, and returns that
// config with what the host has now. Call it again when either changes.
func (g *gateway) sync(cfg router.Config) (router.Config, error) {
	s, err := takeSurvey()
	if err != nil {
		return cfg, err
	}
	p := plan{interfaces: g.interfaces, guarded: g.guarded, neighbours: s.neighbours(g.interfaces)}
	_, noIPv6 := readSysctl("ipv6/conf/all/forwarding")
	p.ipv6 = noIPv6 == nil
	cfg.Sides = slices.Clone(cfg.Sides)
	wan, lanAddress6 := &cfg.Sides[0], netip.Addr{}
	for i, name := range g.interfaces {
		side := &cfg.Sides[i]
		if name != "" {
			s.describe(name, i > 0, side)
		}
		if i == 0 {
			continue
		}
		p.lans = append(append(p.lans, side.Address.Masked(), side.Address6.Masked()), side.Routes...)
		if side.Address6.IsValid() {
			lanAddress6 = side.Address6.Addr()
		}
		if side.Address.Overlaps(wan.Address) {
			g.warn(fmt.Sprintf("the WAN's subnet %v overlaps a LAN's: give the LAN another", wan.Address.Masked()))
		}
	}
	p.lans = slices.DeleteFunc(p.lans, func(lan netip.Prefix) bool { return !lan.IsValid() })
	if wan.Kernel && !wan.Address6.IsValid() { // a link-local address is all that routing needs
		wan.Address6 = netip.PrefixFrom(lanAddress6, lanAddress6.BitLen())
	}

	if wan.Kernel && cfg.NAT.Address.IsValid() {
		if err := g.shareAddress(&cfg.NAT, wan.Address.Addr(), &p); err != nil {
			return cfg, err
		}
	}
	if err := installRules(p.rules()); err != nil { // before anything is forwarded
		return cfg, err
	}
	return cfg, g.forward(&s, lanAddress6.IsValid())
}

func (g *gateway) shareAddress(cfg *nat.Config, public netip.Addr, p *plan) error {
	if err := g.reservePorts(cfg); err != nil {
		return err
	}
	if public.IsValid() {
		cfg.Address, g.public = public, public
	}
	cfg.Host, p.public = g.claims, g.public
	for _, f := range cfg.Forwards {
		if !slices.ContainsFunc(g.forwards, func(known nat.Forward) bool { return known.Proto == f.Proto && known.Ports == f.Ports }) {
			g.forwards = append(g.forwards, f)
		}
	}
	g.ports = cfg.Ports
	p.hostPorts = map[packet.Proto][]packet.Range{packet.TCP: g.hostPorts(packet.TCP), packet.UDP: g.hostPorts(packet.UDP)}
	// The kernel will not forward a packet that it has found a socket for. That
	// concerns only a server that the host starts on a NAT port, until the next Sync.
	_ = g.journal.set("ipv4/ip_early_demux", "0")
	return nil
}

// forward turns forwarding on, and gives each device its route.
func (g *gateway) forward(s *survey, withIPv6 bool) error {
	for i, name := range g.interfaces {
		if name == "" {
			continue
		}
		if err := routeInto(s.link(config.StandInName(i)), i); err != nil {
			return fmt.Errorf("set up %s: %w", config.StandInName(i), err)
		}
		if s.link(name) == nil {
			continue
		}
		// The interface may have gone since the survey. Another Sync follows then.
		if err := g.journal.set("ipv4/conf/"+name+"/forwarding", "1"); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("turn on forwarding for %s: %w; set the sysctl net.ipv4.ip_forward to 1", name, err)
		}
	}
	if !withIPv6 {
		return nil
	}
	// A router ignores advertisements, and forgets what they told it, unless this is 2.
	if name := "ipv6/conf/" + g.interfaces[0] + "/accept_ra"; g.interfaces[0] != "" && g.journal.original(name) == "1" {
		_ = g.journal.set(name, "2") // if it fails, so does the next
	}
	if err := g.journal.set("ipv6/conf/all/forwarding", "1"); err != nil {
		g.warn(fmt.Sprintf("IPv6 is not forwarded (%v): start the container with --sysctl net.ipv6.conf.all.forwarding=1", err))
	}
	return nil
}

// routeInto makes changes that all end with the device.
func routeInto(device *netlink.LinkAttrs, side int) error {
	if device == nil {
		return errors.New("it is gone")
	}
	// What the router writes may have the host's own address as its source. A
	// device's loose rp_filter wins over a strict one for all.
	for setting, value := range map[string]string{"forwarding": "1", "accept_local": "1", "rp_filter": "2", "send_redirects": "0"} {
		name := "ipv4/conf/" + device.Name + "/" + setting
		if current, _ := readSysctl(name); current != value {
			if err := writeSysctl(name, value); err != nil {
				return err
			}
		}
	}
	added := func(err error) error {
		if errors.Is(err, unix.EEXIST) {
			return nil
		}
		return err
	}
	// rp_filter wants the device to have an address.
	err := added(netlink.AddrAdd(&netlink.Device{LinkAttrs: *device}, &netlink.Addr{IPNet: ipNet(netip.PrefixFrom(config.Placeholder, 32)), Scope: unix.RT_SCOPE_HOST}))
	route := func(to netip.Prefix, table int) error {
		return added(netlink.RouteAdd(&netlink.Route{LinkIndex: device.Index, Dst: ipNet(to), Table: table, Protocol: ourProtocol}))
	}
	err = errors.Join(err, route(netip.PrefixFrom(netip.IPv4Unspecified(), 0), firstTable+side))
	_ = route(netip.PrefixFrom(netip.IPv6Unspecified(), 0), firstTable+side) // fails where IPv6 is off
	return err
}

// close restores the host. With keepGuard the rules stay, and the ports reserved.
func (g *gateway) close(keepGuard bool) error {
	for p := range g.claims.sockets {
		g.claims.Release(p.proto, p.number)
	}
	if keepGuard {
		return g.journal.restore(reservedPorts)
	}
	return errors.Join(g.journal.restore(), installRules(nil)) // forwarding ends before its guard
}

// Down removes all that a router has left on the host, and reports whether there was any.
func Down() (found bool, err error) {
	s, err := takeSurvey()
	if err != nil {
		return false, err
	}
	if slices.ContainsFunc(s.links, func(l netlink.Link) bool {
		return l.Attrs().Name == config.StandInName(0) || l.Type() == "tuntap" && strings.HasPrefix(l.Attrs().Name, config.StandInPrefix+"lan")
	}) {
		return false, errors.New("a router is running here: stop it first")
	}
	rules, _, err := installedRules()
	if err != nil || len(rules) == 0 {
		return false, err
	}
	if err = errors.Join(openJournal(true).restore(), installRules(nil)); errors.Is(err, unix.EPERM) {
		err = errors.New("removing the rules needs CAP_NET_ADMIN: run as root")
	}
	return true, err
}
