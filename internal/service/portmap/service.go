package portmap

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/nat"
	"qrouter/packet"
)

const (
	tickPeriod = time.Second
	// reservedTicks is how many ticks lie between two listings of the host's sockets, which are costly.
	reservedTicks = 5
	// diskTimeout keeps a stalled disk from holding the start or the stop up.
	diskTimeout = 2 * time.Second
	// savePeriod is how long a renewal may wait to be saved. A lease that is new or has ended is saved at once.
	savePeriod = 5 * time.Second
)

// network is what the service needs of the router and of the machine.
type network interface {
	// lan returns the sockets and addresses of a side, as they are now.
	lan(ctx context.Context, snapshot *service.Snapshot, side int) (LAN, error)
	// hostPorts returns a test for the WAN ports on which the machine itself has a service.
	hostPorts(snapshot *service.Snapshot) func(packet.Proto, uint16) bool
	// mapping returns the LAN end of the flows that use a WAN port.
	mapping(proto packet.Proto, port uint16) (lan netip.AddrPort, inUse bool)
}

// Service serves the LANs of [port_mapping], and puts their leases in force.
type Service struct {
	network network
	// file has the leases between two runs, unless it is empty.
	file string

	server *Server
	served map[int]servedLAN
	// leases are those in force, for the saver. isDirty is set while the file lacks some.
	leases       atomic.Pointer[[]Lease]
	isDirty      atomic.Bool
	saveRequests chan struct{}
}

type servedLAN struct {
	LAN
	stop func()
}

func newService(n network, file string) *Service {
	return &Service{network: n, file: file, served: map[int]servedLAN{}, saveRequests: make(chan struct{}, 1)}
}

// Start takes up the saved leases, and opens the sockets.
func (s *Service) Start(ctx context.Context, host service.Host) (err error) {
	snapshot := host.Snapshot()
	settings := snapshot.Spec.PortMapping
	leases := slices.DeleteFunc(s.load(ctx, host), func(l Lease) bool {
		side, _, _ := snapshot.Router.SideOf(l.To.Addr())
		return side > 0 && !slices.Contains(settings.Sides, side) // a LAN that is still missing keeps its own
	})
	var names []string
	for _, side := range snapshot.Sides {
		names = append(names, side.Name)
	}
	hostname, _ := os.Hostname() // the UPnP names only have to differ on one LAN
	s.server, err = NewServer(settings, gateway{s, ctx, host}, fmt.Sprint(hostname, names, snapshot.Spec.Router.Sides), leases)
	if err != nil {
		return err
	}
	return s.followLANs(ctx, host)
}

func (s *Service) load(ctx context.Context, host service.Host) []Lease {
	if s.file == "" {
		return nil
	}
	ctx, cancel := context.WithTimeoutCause(ctx, diskTimeout, errors.New(s.file+": the disk does not answer"))
	defer cancel()
	leases, err := service.Await(ctx, func() ([]Lease, error) { return Load(s.file) })
	if err != nil {
		host.Log().Warn().Err(err).Msg("starting without saved leases")
	}
	return leases
}

// Run implements service.Service.
func (s *Service) Run(ctx context.Context, host service.Host) error {
	group, ctx := errgroup.WithContext(ctx)
	saver := service.Saver{What: "the leases", Save: s.save, Period: savePeriod, Requests: s.saveRequests}
	group.Go(func() error {
		saver.Run(ctx, host)
		return nil
	})
	group.Go(func() error { return s.serve(ctx, host) })
	err := group.Wait()
	for _, lan := range s.served {
		lan.stop()
	}
	if saveErr := saver.Finish(diskTimeout, s.save); saveErr != nil {
		host.Log().Error().Msg(saveErr.Error())
	}
	return err
}

// serve ends leases, follows the LANs, and tells them of a new WAN address.
func (s *Service) serve(ctx context.Context, host service.Host) error {
	ticker := time.NewTicker(tickPeriod)
	defer ticker.Stop()
	var seen *service.Snapshot
	var public netip.Addr
	for tick, announcedSince := 0, 0; ; tick++ {
		snapshot := host.Snapshot()
		if snapshot != seen {
			seen = snapshot
			if err := s.followLANs(ctx, host); err != nil {
				return err
			}
		}
		address := snapshot.Router.Sides[0].Address.Addr()
		if address != public && address.IsValid() {
			public = address
			announcedSince = tick
			s.server.restartEpoch()
		}
		if public.IsValid() && slices.Contains(announceTicks, tick-announcedSince) {
			s.server.announce()
		}
		if len(*s.leases.Load()) > 0 && tick%reservedTicks == 0 {
			s.server.review(s.server.gateway.Reserved())
		} else {
			s.server.review(nil)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

// announceTicks follow a new address at ever longer gaps (RFC 6886, section 3.2.1).
var announceTicks = []int{0, 1, 2, 4}

// followLANs opens the sockets anew where an interface or its addresses have changed.
func (s *Service) followLANs(ctx context.Context, host service.Host) error {
	snapshot := host.Snapshot()
	for _, side := range snapshot.Spec.PortMapping.Sides {
		lan, err := s.network.lan(ctx, snapshot, side)
		if err != nil {
			return err
		}
		if was, served := s.served[side]; served {
			if lan.Sockets == was.Sockets && slices.Equal(lan.Own, was.Own) && slices.Equal(lan.Networks, was.Networks) {
				continue
			}
			was.stop()
		}
		stop, err := s.server.Serve(lan)
		s.served[side] = servedLAN{lan, stop}
		var findings []service.Finding
		if err != nil {
			text := fmt.Sprintf("port mapping lacks a socket on %s: %s", snapshot.Sides[side].Name, err)
			findings = append(findings, service.Finding{Topic: "port mapping", Text: text, Fix: "if miniupnpd is running, stop it and restart the router"})
		}
		host.SetFindings(fmt.Sprint("port mapping ", side), findings...)
	}
	return nil
}

func (s *Service) save() error {
	if s.file == "" {
		return nil
	}
	_, missing := os.Stat(s.file)
	if !s.isDirty.Swap(false) && missing == nil {
		return nil
	}
	err := Save(s.file, *s.leases.Load())
	if err != nil {
		s.isDirty.Store(true)
	}
	return err
}

// gateway is the Gateway of a running service.
type gateway struct {
	*Service
	ctx  context.Context
	host service.Host
}

func (g gateway) Public() netip.Addr { return g.host.Snapshot().Router.Sides[0].Address.Addr() }

func (g gateway) Mapping(proto packet.Proto, port uint16) (netip.AddrPort, bool) {
	return g.network.mapping(proto, port)
}

func (g gateway) Reserved() func(packet.Proto, uint16) bool {
	snapshot := g.host.Snapshot()
	isHosts := g.network.hostPorts(snapshot)
	return func(proto packet.Proto, port uint16) bool {
		isForwarded := func(f nat.Forward) bool { return f.Proto == proto && f.Ports.Contains(port) }
		return slices.ContainsFunc(snapshot.Spec.Router.NAT.Forwards, isForwarded) || isHosts(proto, port)
	}
}

// Lease does not wait for the disk: leases hold whether or not they can be saved.
func (g gateway) Lease(leases []Lease) error {
	if err := g.host.Update(g.ctx, func(facts *config.Facts) { facts.Forwards, facts.Pinholes = openPorts(leases) }); err != nil {
		return err
	}
	shown := make([]service.Lease, len(leases))
	for i, l := range leases {
		shown[i] = service.Lease{Proto: l.Proto, Port: l.Port, To: l.To, Expires: l.Expires, By: l.By, Description: l.Description}
	}
	g.host.Report(func(status *service.Status) { status.Leases = shown })
	before := g.leases.Swap(&leases)
	g.isDirty.Store(true)
	if before == nil || len(*before) != len(leases) {
		service.Signal(g.saveRequests)
	}
	return nil
}
