// Package neighbours tells the router which addresses belong to one device, from the neighbour cache.
package neighbours

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/nat"
)

const (
	// maxChanges bounds those that wait. Beyond it, the cache is listed anew.
	maxChanges = 1024
	// listPause lies between two listings, since the changes that call for one come in bursts.
	listPause = 100 * time.Millisecond
	// noLink is the index of no interface.
	noLink = -1
	// retryAfter is the pause after a failure.
	retryAfter = 5 * time.Second
)

// Router is a router.Router.
type Router interface {
	SetNeighbours([]nat.Neighbour)
	ForgetDevices()
	Unresolved() <-chan netip.Addr
}

// cache is where the neighbours come from.
type cache interface {
	// watch reports from other goroutines until ctx is done. outdated asks for a new listing.
	watch(ctx context.Context, changed func(nat.Neighbour), outdated func()) error
	// list returns all entries. wan is the interface that has no LAN hosts, or "".
	list(wan string) ([]nat.Neighbour, error)
	// isOnLAN goes by the routes at the last listing.
	isOnLAN(nat.Neighbour) bool
	// resolve asks for an address by ARP or neighbour discovery. It reports false if no answer can come.
	resolve(netip.Addr) bool
}

// Service follows a neighbour cache while hosts.identify is "device".
type Service struct {
	router   Router
	cache    cache
	changes  chan nat.Neighbour
	outdated chan struct{}
	// stopWatching is nil unless the cache is watched.
	stopWatching context.CancelFunc
	// settings are those of the last refresh.
	settings settings
	// listed has the entries that the router was given, and that are still in the cache.
	listed map[entry][6]byte
	// unresolved has the addresses for which the router's packets wait.
	unresolved <-chan netip.Addr
	ipv4       ipv4Addresses
}

type entry struct {
	addr netip.Addr
	link int
}

type settings struct {
	identify config.Identify
	wan      string
}

func settingsOf(snapshot *service.Snapshot) settings {
	s := settings{identify: snapshot.Spec.Identify}
	if snapshot.Spec.HasLAN() { // `shape` may be on the one interface of a router
		s.wan = snapshot.Sides[0].Name
	}
	return s
}

// New returns the service for this machine's cache.
func New(r Router) *Service { return newService(r, &kernel{}) }

// NewStatic returns the service for neighbours that never change, as in a lab.
func NewStatic(r Router, all []nat.Neighbour) *Service { return newService(r, static(all)) }

func newService(r Router, c cache) *Service {
	return &Service{
		router: r, cache: c, changes: make(chan nat.Neighbour, maxChanges), outdated: make(chan struct{}, 1),
		ipv4: ipv4Addresses{latest: make(chan func(*config.Facts), 1)},
	}
}

type static []nat.Neighbour

func (static) watch(context.Context, func(nat.Neighbour), func()) error { return nil }
func (s static) list(string) ([]nat.Neighbour, error)                   { return s, nil }
func (static) resolve(netip.Addr) bool                                  { return false }
func (static) isOnLAN(nat.Neighbour) bool                               { return true }

// Start lists the cache, so that shares and forwards hold from the first packet.
func (s *Service) Start(ctx context.Context, host service.Host) error {
	s.refresh(ctx, host)
	if first := <-s.ipv4.latest; host.Update(ctx, first) != nil {
		s.ipv4.latest <- first // Run tries again
	}
	return nil
}

// Run implements service.Service.
func (s *Service) Run(ctx context.Context, host service.Host) error {
	var delivery sync.WaitGroup
	defer delivery.Wait()
	delivery.Go(func() { s.ipv4.deliver(ctx, host) })
	snapshots := host.Watch()
	outdated := s.outdated // nil during a pause
	var pauseEnd <-chan time.Time
	for {
		if settingsOf(host.Snapshot()) != s.settings {
			service.Signal(s.outdated)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-snapshots:
		case n := <-s.changes:
			s.router.SetNeighbours(s.take(n))
			s.ipv4.publish(s.listed)
		case addr := <-s.unresolved:
			if !s.cache.resolve(addr) {
				s.router.SetNeighbours([]nat.Neighbour{{Addr: addr, Link: noLink}})
			}
		case <-outdated:
			outdated = nil
			pauseEnd = time.After(s.refresh(ctx, host))
		case <-pauseEnd:
			outdated = s.outdated
		}
	}
}

// take returns what the router has to know of a change, and of those that wait behind it.
func (s *Service) take(first nat.Neighbour) (changes []nat.Neighbour) {
	waiting := []nat.Neighbour{first}
	for range len(s.changes) {
		waiting = append(waiting, <-s.changes)
	}
	if s.listed == nil {
		return nil
	}
	for _, n := range waiting {
		if s.cache.isOnLAN(n) {
			s.ipv4.note(n)
		}
		key := entry{n.Addr, n.Link}
		_, isListed := s.listed[key]
		switch {
		case s.counts(n):
			s.listed[key] = n.MAC
			changes = append(changes, n)
		case isListed:
			delete(s.listed, key)
			changes = append(changes, nat.Neighbour{Addr: n.Addr, Link: n.Link})
		}
	}
	return changes
}

func (s *Service) counts(n nat.Neighbour) bool { return n.MAC != [6]byte{} && s.cache.isOnLAN(n) }

// refresh brings the router up to date with the settings and the whole cache. It returns how long to
// pause before the next time.
func (s *Service) refresh(ctx context.Context, host service.Host) time.Duration {
	s.settings = settingsOf(host.Snapshot())
	var err error
	if s.settings.identify == config.ByAddress {
		s.forget()
	} else {
		err = s.list(ctx)
	}
	s.ipv4.hasNews = true
	s.ipv4.publish(s.listed)
	if err == nil {
		host.SetFindings("neighbours")
		return listPause
	}
	host.SetFindings("neighbours", service.Finding{
		Topic: "neighbours",
		Text:  "the neighbour cache cannot be read, so each new address counts as a host of its own: " + err.Error(),
		Fix:   `let the router use netlink, or set hosts.identify = "address"`,
	})
	service.Signal(s.outdated)
	return retryAfter
}

func (s *Service) forget() {
	if s.stopWatching != nil {
		s.stopWatching()
		s.stopWatching = nil
		s.listed = nil
		s.router.ForgetDevices()
	}
}

func (s *Service) list(ctx context.Context) error {
	if err := s.watch(ctx); err != nil {
		return err
	}
	for range len(s.changes) { // older than the listing
		<-s.changes
	}
	all, err := s.cache.list(s.settings.wan)
	if err != nil {
		return err
	}
	var changes []nat.Neighbour
	listed := map[entry][6]byte{}
	for _, n := range all {
		if !s.counts(n) {
			continue
		}
		key := entry{n.Addr, n.Link}
		listed[key] = n.MAC
		if s.listed[key] != n.MAC {
			changes = append(changes, n)
		}
	}
	for key := range s.listed {
		if _, ok := listed[key]; !ok {
			changes = append(changes, nat.Neighbour{Addr: key.addr, Link: key.link})
		}
	}
	s.listed = listed
	s.router.SetNeighbours(changes)
	return nil
}

func (s *Service) watch(ctx context.Context) error {
	if s.stopWatching != nil {
		return nil
	}
	outdated := func() { service.Signal(s.outdated) }
	changed := func(n nat.Neighbour) {
		select {
		case s.changes <- n:
		default:
			outdated()
		}
	}
	ctx, stop := context.WithCancel(ctx)
	if err := s.cache.watch(ctx, changed, outdated); err != nil {
		stop()
		return err
	}
	s.stopWatching = stop
	s.unresolved = s.router.Unresolved()
	return nil
}
