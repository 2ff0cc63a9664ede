// Package daemon starts, reloads and stops a configured router on real devices.
// It may import the packages below it, attach, config, linux and the core.
package daemon

import (
	"errors"
	"maps"
	"reflect"
	"slices"
	"sync"

	"github.com/rs/zerolog"

	"qrouter/internal/attach"
	"qrouter/internal/attach/routes"
	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/router"
)

// Openers has the opener of each way to attach.
type Openers map[config.Way]attach.Opener

var usualOpeners = Openers{
	config.TUN:    tun.Attach,
	config.Routes: routes.Attach,
}

// Daemon is a router and its attachments.
type Daemon struct {
	*router.Router
	log   zerolog.Logger
	names []string
	// changes has a signal while an attachment wants a Sync.
	changes chan struct{}
	served  bool

	mu          sync.Mutex // for the rest
	cfg         *config.Config
	sides       []router.Side // as the host has them
	attachments []attach.Attachment
}

// Open sets up everything, or nothing. own adds to the usual openers, or replaces them.
func Open(cfg *config.Config, log zerolog.Logger, own Openers) (*Daemon, error) {
	d := &Daemon{cfg: cfg, log: log, names: make([]string, len(cfg.Sides)), changes: make(chan struct{}, 1)}
	openers := maps.Clone(usualOpeners)
	maps.Copy(openers, own)
	if err := d.open(openers); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Daemon) open(openers Openers) error {
	sidesOf := map[config.Way][]int{}
	for i, side := range d.cfg.Sides {
		sidesOf[side.Way] = append(sidesOf[side.Way], i)
	}
	devices := make([]router.Device, len(d.cfg.Sides))
	for _, way := range slices.Sorted(maps.Keys(sidesOf)) {
		a, err := openers[way](attach.Request{Config: d.cfg, Sides: sidesOf[way], Warn: d.warn, Changed: d.changed})
		if err != nil {
			return err
		}
		d.attachments = append(d.attachments, a)
		for _, i := range sidesOf[way] {
			devices[i], d.names[i] = a.Side(i)
		}
	}
	resolved, err := d.resolve(d.cfg)
	if err == nil {
		d.Router, d.sides = router.New(resolved, devices, nil), resolved.Sides
	}
	return err
}

func (d *Daemon) warn(warning string) { d.log.Warn().Msg(warning) }

func (d *Daemon) changed() {
	select {
	case d.changes <- struct{}{}:
	default: // folded into the signal that waits
	}
}

func (d *Daemon) resolve(cfg *config.Config) (resolved router.Config, err error) {
	resolved = cfg.Router
	for _, a := range d.attachments {
		if resolved, err = a.Sync(resolved); err != nil {
			break
		}
	}
	return resolved, err
}

// Config returns the configuration in force, and the sides' names and addresses as they are now.
func (d *Daemon) Config() (cfg *config.Config, names []string, sides []router.Side) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.cfg, d.names, d.sides
}

// apply puts a configuration in force, or with nil follows the host's network.
func (d *Daemon) apply(cfg *config.Config) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if cfg == nil {
		cfg = d.cfg
	}
	if err := needsRestart(d.cfg, cfg); err != nil {
		return err
	}
	resolved, err := d.resolve(cfg)
	if err != nil {
		if cfg != d.cfg {
			_, undoErr := d.resolve(d.cfg)
			err = errors.Join(err, undoErr)
		}
		return err
	}
	if before, now := d.sides[0].Address, resolved.Sides[0].Address; now != before && now.IsValid() {
		d.log.Info().Stringer("address", now).Msg("the WAN has a new address")
	} else if now != before {
		d.log.Warn().Msg("the WAN has lost its address")
	}
	d.Reconfigure(resolved)
	d.cfg, d.sides = cfg, resolved.Sides
	return nil
}

func needsRestart(running, wanted *config.Config) error {
	sameAddresses := func(a, b router.Side) bool { return a.Address == b.Address && a.Address6 == b.Address6 }
	var changed string
	switch {
	case running.Router.NAT.Address.IsValid() != wanted.Router.NAT.Address.IsValid():
		changed = "nat.enabled"
	case !reflect.DeepEqual(running.Sides, wanted.Sides) || !slices.EqualFunc(running.Router.Sides, wanted.Router.Sides, sameAddresses):
		changed = "[wan] or [[lan]], or to the routes of their namespaces,"
	case !reflect.DeepEqual(running.Control, wanted.Control) || running.State != wanted.State:
		changed = "[control] or [state]"
	default:
		return nil
	}
	return errors.New("a change to " + changed + " needs a restart")
}

// Close restores the host and removes the devices. Run must have returned.
func (d *Daemon) Close() (err error) {
	for _, a := range slices.Backward(d.attachments) {
		err = errors.Join(err, a.Close(d.served))
	}
	return err
}
