package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"qrouter/internal/attach/machine"
	"qrouter/internal/attach/netstack"
	"qrouter/internal/service/portmap"
	"qrouter/internal/statefile"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

// mapper joins a port-mapping server to the daemon. It implements portmap.Gateway and router.LocalStack.
type mapper struct {
	*Daemon
	// file has the leases between two runs, unless it is empty.
	file   string
	server *portmap.Server
	stacks map[int]*netstack.Local
	served map[int]servedLAN
	// described is how the sides were when the LANs were last looked at.
	described []router.Side
}

type servedLAN struct {
	portmap.LAN
	stop func()
}

// mapPorts takes up the saved leases, and serves the LANs in the group. Without [state] they are kept in the spare file.
func (d *Daemon) mapPorts(ctx context.Context, group *errgroup.Group, spareFile func() string) error {
	view := d.View()
	cfg := view.Config.PortMapping
	if len(cfg.Sides) == 0 {
		return nil
	}
	m := &mapper{Daemon: d, file: spareFile(), stacks: map[int]*netstack.Local{}, served: map[int]servedLAN{}}
	if saved := view.Config.State.File; saved != "" {
		m.file = saved + ".leases"
	}
	leases, err := portmap.Load(m.file)
	if errors.Is(err, statefile.ErrSetAside) {
		d.log.Warn().Err(err).Msg("starting without saved leases")
	} else if err != nil {
		return fmt.Errorf("cannot read the leases: %w", err)
	}
	leases = slices.DeleteFunc(leases, func(l portmap.Lease) bool { // a LAN that is still missing keeps its own
		side, _, _ := view.Now.SideOf(l.To.Addr())
		return side > 0 && !slices.Contains(cfg.Sides, side)
	})
	host, _ := os.Hostname() // the names only have to differ on one LAN
	if m.server, err = portmap.New(cfg, m, fmt.Sprint(host, view.Names, view.Config.Router.Sides), leases); err != nil {
		return err
	}
	for _, side := range cfg.Sides {
		if !view.Now.Sides[side].Kernel {
			if m.stacks[side], err = netstack.NewLocal(ctx, view.Now.Sides[side], portmap.Ports, func(ip []byte) { d.SendLocal(side, ip) }); err != nil {
				return err
			}
			d.SetLocalStack(m)
		}
	}
	m.followLANs()
	group.Go(func() error {
		m.server.Attend(ctx, m.followLANs)
		for _, lan := range m.served {
			lan.stop()
		}
		return nil
	})
	return nil
}

// followLANs opens the sockets anew where an interface or its addresses have changed.
func (m *mapper) followLANs() {
	view := m.View()
	if len(m.described) > 0 && &m.described[0] == &view.Now.Sides[0] { // each change makes a new slice
		return
	}
	m.described = view.Now.Sides
	for _, side := range view.Config.PortMapping.Sides {
		lan, was := m.lanOf(side, view.Now, view.Names[side]), m.served[side]
		if was.stop != nil && lan.Sockets == was.Sockets && slices.Equal(lan.Own, was.Own) && slices.Equal(lan.Networks, was.Networks) {
			continue
		} else if was.stop != nil {
			was.stop()
		}
		stop, err := m.server.Serve(lan)
		if m.served[side] = (servedLAN{lan, stop}); err != nil {
			m.log.Warn().Err(err).Str("name", view.Names[side]).Msg("port mapping lacks a socket: is miniupnpd running?")
		}
	}
}

func (m *mapper) lanOf(side int, cfg router.Config, name string) (lan portmap.LAN) {
	s := cfg.Sides[side]
	lan.Networks = machine.LANNetworks(router.Config{Sides: []router.Side{{}, s}})
	if !s.Kernel {
		lan.Sockets, lan.Own = m.stacks[side], slices.DeleteFunc([]netip.Prefix{s.Address, s.Address6}, func(p netip.Prefix) bool { return !p.IsValid() })
	} else if snapshot, err := machine.TakeSnapshot(); err == nil && snapshot.Link(name) != nil {
		index := snapshot.Link(name).Index
		lan.Sockets, lan.Own = portmap.Interface{Name: name, Index: index}, snapshot.AddressesOf(index)
	}
	return lan
}

func (m *mapper) Take(side int, p *packet.Packet) bool {
	return m.stacks[side] != nil && m.stacks[side].Take(p)
}

func (m *mapper) Public() netip.Addr { return m.View().Now.Sides[0].Address.Addr() }

func (m *mapper) Reserved() func(packet.Proto, uint16) bool {
	view := m.View()
	serves := map[packet.Proto]map[uint16]bool{packet.TCP: {}, packet.UDP: {}}
	for proto, ports := range serves {
		if view.Now.Sides[0].Kernel {
			for socket := range machine.Sockets(proto) {
				ports[socket.Port] = ports[socket.Port] || socket.Serves && !socket.OnLoopback
			}
		}
	}
	return func(proto packet.Proto, port uint16) bool {
		if slices.ContainsFunc(view.Config.Router.NAT.Forwards, func(f nat.Forward) bool { return f.Proto == proto && f.Ports.Contains(port) }) {
			return true
		}
		// On routes the router itself has a socket on each port that it lends.
		claims, bindsPorts := view.Now.NAT.Host.(interface {
			Holds(packet.Proto, uint16) bool
		})
		return serves[proto][port] && (!bindsPorts || !claims.Holds(proto, port))
	}
}

func (m *mapper) Lease(leases []portmap.Lease) (err error) {
	m.mu.Lock()
	before := m.view.Leases
	m.view.Leases = leases
	if !reflect.DeepEqual(portmap.Open(nat.Config{}, before), portmap.Open(nat.Config{}, leases)) {
		if err = m.apply(m.view.Config, time.Time{}); err != nil {
			m.view.Leases = before
		}
	}
	m.mu.Unlock()
	if err == nil && m.file != "" {
		if err := portmap.Save(m.file, leases); err != nil { // they hold all the same
			m.log.Error().Err(err).Msg("cannot save the leases")
		}
	}
	return err
}
