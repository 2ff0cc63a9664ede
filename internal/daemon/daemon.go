// Package daemon starts, reloads and stops a configured router on real devices.
// It may import the packages below it, attach, config, linux and the core.
package daemon

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/attach"
	"qrouter/internal/attach/gateway"
	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/control"
	"qrouter/internal/service/autorate"
	"qrouter/internal/service/hostnames"
	"qrouter/internal/service/portmap"
	"qrouter/router"
)

// Openers has the opener of each way to attach.
type Openers map[config.AttachMode]attach.Opener

var usualOpeners = Openers{
	config.TUN:    tun.Attach,
	config.Routes: gateway.Attach,
	config.Wire:   gateway.Attach,
}

// Daemon is a router and its attachments.
type Daemon struct {
	*router.Router
	log zerolog.Logger
	// changes has a signal while an attachment wants a Sync, and checks while the host should be checked.
	changes, checks  chan struct{}
	reloaded, repace chan struct{}
	tuning           atomic.Bool
	leaseFile        hostnames.Cache
	// KnownNames are those of hosts where there is no lease file. They are set before Start.
	KnownNames        hostnames.Names
	served, dedicated bool
	source            Source
	// opened is when the router's clock began, and began when the scenario's did.
	opened, began time.Time

	mu          sync.Mutex // for the rest
	view        control.View
	steering    steering
	derivedAt   autorate.Rates // for Config.PipelinesAt
	attachments []attach.Attachment
	owners      []attach.Attachment // of each side
	warned      map[string]time.Time
}

// Open sets up everything, or nothing. own adds to the usual openers, or replaces them.
func Open(cfg *config.Config, log zerolog.Logger, own Openers) (*Daemon, error) {
	d := &Daemon{log: log, changes: make(chan struct{}, 1), checks: make(chan struct{}, 1), reloaded: make(chan struct{}, 1), repace: make(chan struct{}, 1), warned: map[string]time.Time{}}
	d.dedicated = cfg.Router.Dedicated
	d.steering.file, d.view.Set = cfg, config.Keys{}
	openers := maps.Clone(usualOpeners)
	maps.Copy(openers, own)
	if err := d.open(cfg, openers); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Daemon) open(cfg *config.Config, openers Openers) error {
	sidesOf := map[config.AttachMode][]int{}
	for i, side := range cfg.Sides {
		sidesOf[side.Mode] = append(sidesOf[side.Mode], i)
	}
	devices := make([]router.Device, len(cfg.Sides))
	d.owners = make([]attach.Attachment, len(cfg.Sides))
	for _, way := range slices.Sorted(maps.Keys(sidesOf)) {
		a, err := openers[way](attach.Request{Config: cfg, Sides: sidesOf[way], Warn: d.warn, Changed: func() { signal(d.changes) }})
		if err != nil {
			return err
		}
		d.attachments = append(d.attachments, a)
		for _, i := range sidesOf[way] {
			d.owners[i] = a
			devices[i], _ = a.Side(i)
		}
	}
	resolved, err := d.resolve(cfg)
	if err == nil {
		d.Router, d.view = router.New(resolved, devices, nil), d.viewOf(cfg, resolved)
		d.opened = time.Now()
	}
	return err
}

// begin lets a gateway's packets in.
func (d *Daemon) begin() error {
	d.served = true
	for _, a := range d.attachments {
		if g, ok := a.(attach.Gateway); ok {
			g.Begin()
		}
	}
	return d.follow()
}

// warn says the same at most once in an hour, since a Sync meets it again each time.
func (d *Daemon) warn(warning string) {
	maps.DeleteFunc(d.warned, func(_ string, at time.Time) bool { return time.Since(at) > time.Hour })
	if _, said := d.warned[warning]; !said {
		d.warned[warning] = time.Now()
		d.log.Warn().Msg(warning)
	}
}

func signal(wanted chan<- struct{}) {
	select {
	case wanted <- struct{}{}:
	default: // folded into the signal that waits
	}
}

func (d *Daemon) resolve(cfg *config.Config) (resolved router.Config, err error) {
	resolved = config.Derive(cfg, config.Facts{Rates: d.derivedAt})
	resolved.Dedicated = d.dedicated
	resolved.NAT = portmap.Open(resolved.NAT, d.view.Leases)
	for _, a := range d.attachments {
		if resolved, err = a.Sync(resolved); err != nil {
			break
		}
	}
	return resolved, err
}

func (d *Daemon) viewOf(cfg *config.Config, resolved router.Config) control.View {
	view := d.view
	view.Config, view.Now, view.Names, view.Waiting = cfg, resolved, nil, nil
	for i, owner := range d.owners {
		_, name := owner.Side(i)
		waiting := ""
		if g, ok := owner.(attach.Gateway); ok {
			waiting = g.Waiting(i)
		}
		view.Names, view.Waiting = append(view.Names, name), append(view.Waiting, waiting)
	}
	return view
}

// View implements control.Router.
func (d *Daemon) View() control.View {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.view
}

// HostNames implements control.Router.
func (d *Daemon) HostNames() (hostnames.Names, error) {
	if path := d.View().Config.LeaseFile; path != "" {
		return d.leaseFile.Read(path)
	}
	return d.KnownNames, nil
}

// follow takes up what has changed in the host's network.
func (d *Daemon) follow() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.apply(d.view.Config, time.Time{})
}

// apply puts a configuration in force, no sooner than at. The caller holds the lock.
func (d *Daemon) apply(cfg *config.Config, at time.Time) error {
	before := d.view
	if err := config.NeedsRestart(before.Config, cfg); err != nil {
		return err
	}
	resolved, err := d.resolve(cfg)
	if err != nil {
		if cfg != before.Config {
			_, undoErr := d.resolve(before.Config)
			err = errors.Join(err, undoErr)
		}
		return err
	}
	time.Sleep(time.Until(at))
	d.Reconfigure(resolved)
	d.view = d.viewOf(cfg, resolved)
	d.logChanges(before, d.view)
	signal(d.checks)
	signal(d.repace)
	return nil
}

// Close restores the host and removes the devices. Run must have returned.
func (d *Daemon) Close() (err error) {
	for _, a := range slices.Backward(d.attachments) {
		err = errors.Join(err, a.Close(d.served))
	}
	return err
}
