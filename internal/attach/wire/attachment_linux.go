package wire

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"qrouter/internal/attach"
	"qrouter/internal/attach/guard"
	"qrouter/internal/attach/machine"
	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/nat"
	"qrouter/router"
)

// Attachment implements attach.Gateway.
type Attachment struct {
	*machine.Sides
	devices      tun.Devices
	indexes      []int // of the TUN devices, by side
	maps         *maps
	ports        *ports
	origins      origins
	earlierDrops *ebpf.Map // of the hooks that the last run has left, or nil
	hooks        hooks
	journal      *machine.Journal // nil for a shaper
	guard        *guard.Guard     // nil for a shaper
	plan         plan
	started      bool
	stopWatching context.CancelFunc
	warn         func(string)
}

// Attach creates the TUN devices and the maps. It changes nothing else on the host until Activate.
func Attach(r attach.Request, s *machine.Snapshot, journal *machine.Journal) (*Attachment, error) {
	ctx, stop := context.WithCancel(context.Background())
	a := &Attachment{journal: journal, stopWatching: stop, warn: r.Warn}
	a.hooks = hooks{owner: gatewayOwner, installed: map[hook]*installed{}, qdiscs: map[int]bool{}, warn: r.Warn}
	a.plan = plan{
		guardsPorts:  r.Config.State.File != "",
		uploadMark:   1<<14 | uint16(rand.Uint32())>>2,
		downloadMark: 1<<15 | uint16(rand.Uint32()),
		hairpinMark:  1 | rand.Uint32(),
	}
	if journal != nil {
		a.guard = guard.New(ctx, journal, r.Warn, r.Changed)
	}
	if err := a.open(ctx, r, s); err != nil {
		return nil, errors.Join(err, a.Close(false))
	}
	return a, nil
}

func (a *Attachment) open(ctx context.Context, r attach.Request, s *machine.Snapshot) (err error) {
	if a.Sides, err = machine.FindSides(s, r.Config); err != nil {
		return err
	}
	if a.devices, err = tun.OpenAll(r); err != nil {
		return err
	}
	for _, side := range r.Config.Sides {
		device, err := netlink.LinkByName(side.Device.Name)
		if err != nil {
			return err
		}
		a.indexes = append(a.indexes, device.Attrs().Index)
		// A TUN device has its own queue, so a qdisc in front of it only costs time.
		_ = netlink.QdiscReplace(&netlink.GenericQdisc{
			QdiscType:  "noqueue",
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: device.Attrs().Index, Parent: netlink.HANDLE_ROOT},
		})
	}
	if a.maps, err = newMaps(); err != nil {
		return privilegeError(err)
	}
	if a.ports, err = newPorts(a.maps.ports); err != nil {
		return err
	}
	if a.origins, err = newOrigins(a.maps.origins); err != nil {
		return err
	}
	if a.journal != nil {
		a.earlierDrops = earlierDropsMap(s)
	}
	return errors.Join(a.maps.devices.Put(routerDevice, uint32(a.indexes[0])), machine.Watch(ctx, r.Changed))
}

// Side implements attach.Attachment.
func (a *Attachment) Side(index int) (router.Device, string) {
	name := cmp.Or(a.Name(index), config.HostName)
	if index == 0 {
		return &wanDevice{a.devices[index], a.origins}, name
	}
	return a.devices[index], name
}

// Activate implements attach.Gateway.
func (a *Attachment) Activate() { a.started = true }

// Sync implements attach.Attachment.
func (a *Attachment) Sync(cfg router.Config) (router.Config, error) {
	if err := a.devices.Restore(a.warn); err != nil {
		return cfg, err
	}
	s, err := machine.TakeSnapshot()
	if err != nil {
		return cfg, err
	}
	cfg = a.Describe(s, cfg)
	a.limitMTUs(s, cfg.Sides)
	if wan := ifaceOf(s.Link(a.Names[0])); wan.index != 0 && !wan.isEthernet() {
		cfg = withoutEthernetHeader(cfg)
	}
	host := &cfg.Sides[len(cfg.Sides)-1]
	host.MTU = max(host.MTU, cfg.Sides[0].MTU) // an interface may receive more than it sends
	cfg.Splice = &router.Splice{Local: s.Local(), Forwards4: true, Forwards6: true}
	if a.journal != nil {
		cfg.Splice.Forwards4, cfg.Splice.Forwards6 = a.journal.HostForwards(a.Names[0])
		cfg.Splice.TranslatesOthers = guard.TranslatesOthers(cfg.NAT.Address)
		// Not for a shaper, which may be in a container whose host has a firewall too.
		cfg.Splice.MergesUDP = s.SendsOutOfNamespace(a.Names[0])
		cfg.Exempt = slices.Concat(cfg.Exempt, guard.KeptByHost(a.Names, cfg))
	} else {
		cfg.Splice.Local = nil // a shaper may be on a bridge's port, which carries any address
	}
	if cfg.NAT.Address.IsValid() {
		cfg.NAT.Host = a.ports
		a.ports.update(cfg.NAT, ifaceOf(s.Link(a.Names[0])).index)
	}
	if !a.started {
		return cfg, nil
	}
	if err := a.installHooks(s, cfg); err != nil || a.journal == nil {
		return cfg, err
	}
	gro := machine.GRO{Journal: a.journal, Warn: a.warn, Offload: a.devices[0].Coalesces(), MayTurnOn: true}
	gro.Sync(s, a.Names[0], &cfg)
	uplinks := a.guard.Sync(s, a.Names, cfg, config.Wire)
	forwarding := slices.Concat(a.Names, s.LANMacvlans(a.Names, a.Names[1:]...))
	return cfg, a.journal.Forward(s, forwarding, uplinks, cfg, a.warn) // only once the hooks protect the LANs
}

// withoutEthernetHeader has netem lines count IP bytes, as netem does on such an interface.
func withoutEthernetHeader(cfg router.Config) router.Config {
	for d := range cfg.Pipelines {
		cfg.Pipelines[d].Line.Netem.HeaderLen = 0
	}
	cfg.Rules = slices.Clone(cfg.Rules)
	for i := range cfg.Rules {
		cfg.Rules[i].Line.Netem.HeaderLen = 0
	}
	return cfg
}

func ifaceOf(link *netlink.LinkAttrs) (e iface) {
	if link != nil {
		e.index = link.Index
	}
	if link != nil && link.EncapType == "ether" && len(link.HardwareAddr) == 6 {
		e.mac = link.HardwareAddr
	}
	return e
}

// installHooks brings the maps and the programs up to date with the host and the config.
func (a *Attachment) installHooks(s *machine.Snapshot, cfg router.Config) error {
	p := &a.plan
	last := len(a.indexes) - 1
	p.maps = a.maps
	p.wan = ifaceOf(s.Link(a.Names[0]))
	wanType := typeOf(s, p.wan.index)
	p.wanBroadcast = broadcastOf(cfg.Sides[0].Address)
	p.wanSendsErrors = sendsICMPErrors(p.wan, wanType)
	p.bypassesDecrypted = bypassesDecrypted(wanType)
	p.wanPorts = nil
	if a.journal != nil {
		p.wanPorts = portsToTag(s, a.Names[0])
	}
	p.wanTUN = a.indexes[0]
	p.hostTUN = a.indexes[last]
	p.lans = nil
	for i := 1; i < last; i++ {
		p.lans = append(p.lans, lan{ifaceOf(s.Link(a.Names[i])), a.indexes[i]})
	}
	p.macvlans = map[int][]int{}
	for i, l := range p.lans {
		for _, name := range s.LANMacvlans(a.Names, a.Names[i+1]) {
			p.macvlans[l.index] = append(p.macvlans[l.index], s.Link(name).Index)
		}
	}
	p.forwards4 = cfg.Splice.Forwards4
	p.forwards6 = cfg.Splice.Forwards6
	if cfg.NAT.Address.IsValid() {
		p.public = a.Public
	}
	p.hostHairpins = p.public.IsValid() && (len(cfg.NAT.Forwards) > 0 || cfg.NAT.Filtering != nat.AddressAndPortDependent)

	if err := a.maps.networks.replace(networksOf(cfg)); err != nil {
		return err
	}
	firstSync := len(a.hooks.installed) == 0
	restored, err := a.hooks.replace(p.programs(), a.indexes)
	if firstSync && a.journal != nil {
		err = errors.Join(err, a.hooks.removeStale(s))
	}
	if restored {
		a.warn("something removed one of the router's tc filters; it has been installed again")
	}
	if err != nil {
		return privilegeError(err)
	}
	// The WAN's hooks are in place, so the LANs' hooks may stop filtering: see plan.ready.
	if p.wan.index == 0 || a.hooks.areBypassed(p.wan.index) || a.maps.devices.Put(wanInterface, uint32(p.wan.index)) != nil {
		_ = a.maps.devices.Delete(wanInterface) // it is gone, or has another name, or its hooks see nothing
	}
	return a.maps.links.replace(linksOf(s))
}

// portsToTag returns the ports that need wanPortIngress. A virtual machine's TAP device is left
// out, because libvirt's ebtables rules for it would not recognise a tagged frame.
func portsToTag(s *machine.Snapshot, wan string) (indexes []int) {
	if untagged, tagged := machine.BridgeNetfilter(); !untagged || tagged {
		return nil
	}
	for _, port := range s.BridgePorts(wan) {
		if port.Type() != "tuntap" {
			indexes = append(indexes, port.Attrs().Index)
		}
	}
	return indexes
}

// networksOf returns the content of the networks map.
func networksOf(cfg router.Config) map[networkKey]uint8 {
	networks := map[networkKey]uint8{}
	lans := machine.LANNetworks(cfg)
	for _, network := range lans {
		networks[networkKeyOf(network)] = lanNetwork
	}
	for _, own := range cfg.Splice.Local {
		// A lookup returns only the longest match, so an address in a LAN has to repeat the LAN's
		// bit.
		networks[networkKeyOf(own)] = ownAddress
		if own.Addr() != cfg.Sides[0].Address.Addr() &&
			slices.ContainsFunc(lans, func(lan netip.Prefix) bool { return lan.Overlaps(own) }) {
			networks[networkKeyOf(own)] |= lanNetwork
		}
	}
	return networks
}

// Close implements attach.Attachment. With a state file the hooks stay attached, to protect the
// saved connections until the next start. Hooks of an earlier run stay too, if this start fails
// before it replaces them.
func (a *Attachment) Close(served bool) (err error) {
	a.stopWatching()
	if a.started && a.journal != nil {
		err = a.journal.Restore() // turn forwarding off before removing the hooks that filter it
	}
	hooksStay := served && a.plan.guardsPorts
	if a.guard != nil {
		err = errors.Join(err, a.guard.Close(hooksStay))
	}
	if !hooksStay {
		_, stepErr := a.hooks.replace(nil, nil)
		err = errors.Join(err, stepErr)
	}
	a.hooks.close()
	if a.ports != nil {
		err = errors.Join(err, a.ports.close())
	}
	if a.origins != nil {
		err = errors.Join(err, a.origins.close())
	}
	_ = a.earlierDrops.Close() // holds no data to lose, and may be nil
	if a.maps != nil {
		// Tell the programs now, without waiting for the device to go. The entry is missing if the
		// start failed.
		_ = a.maps.devices.Delete(routerDevice)
		a.maps.close()
	}
	return errors.Join(err, a.devices.Close(served))
}
