// Package daemon brings a configured router to life on real devices.
package daemon

import (
	cryptorand "crypto/rand"
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"sync"

	"github.com/rs/zerolog"

	"qrouter/internal/attach/routes"
	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/router"
)

// Daemon is a router, the devices that it owns, and what it has set up on the host.
type Daemon struct {
	*router.Router
	log     zerolog.Logger
	devices []*tun.Device

	mu      sync.Mutex // for the rest
	cfg     *config.Config
	sides   []router.Side   // as the host has them
	gateway *routes.Gateway // nil without real interfaces
	// keepGuard is set while there may be connections to guard: a start that fails leaves what it found.
	keepGuard bool
}

// Open sets up everything, or nothing.
func Open(cfg *config.Config, log zerolog.Logger) (*Daemon, error) {
	d := &Daemon{cfg: cfg, log: log}
	if err := d.open(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Daemon) open() (err error) {
	var gateway *routes.Gateway
	if d.cfg.HasInterfaces() {
		warn := func(warning string) { d.log.Warn().Msg(warning) }
		if gateway, err = routes.Open(d.cfg.Router.Sides, d.cfg.Interfaces, d.cfg.State.File != "", warn); err != nil {
			return err
		}
	}
	var devices []router.Device
	for _, deviceConfig := range d.cfg.Devices {
		device, err := tun.Open(deviceConfig)
		if err != nil {
			return err
		}
		d.devices, devices = append(d.devices, device), append(devices, device)
	}
	// Only now is it sure that the rules on the host are no running router's.
	d.gateway, d.keepGuard = gateway, gateway != nil && gateway.Inherited()
	resolved, err := d.resolve(d.cfg)
	if err == nil && gateway != nil {
		err = gateway.CheckFirewall(devices)
	}
	if err == nil {
		d.Router, d.sides = NewRouter(resolved, devices), resolved.Sides
	}
	return err
}

// NewRouter returns a router whose random choices nobody can predict.
func NewRouter(cfg router.Config, devices []router.Device) *router.Router {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // never fails
	return router.New(cfg, devices, rand.New(rand.NewChaCha8(seed)))
}

func (d *Daemon) resolve(cfg *config.Config) (router.Config, error) {
	if d.gateway == nil {
		return cfg.Router, nil
	}
	return d.gateway.Sync(cfg.Router)
}

// Config returns the configuration in force, and the sides' names and addresses as they are now.
func (d *Daemon) Config() (cfg *config.Config, names []string, sides []router.Side) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for i, device := range d.cfg.Devices {
		if names = append(names, device.Name); d.sides[i].Kernel {
			names[i] = d.gateway.Interface(i)
		}
	}
	return d.cfg, names, d.sides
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
	case !slices.Equal(running.Interfaces, wanted.Interfaces) || !slices.EqualFunc(running.Router.Sides, wanted.Router.Sides, sameAddresses) ||
		!reflect.DeepEqual(running.Devices, wanted.Devices):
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
	if d.gateway != nil {
		err = d.gateway.Close(d.keepGuard)
	}
	for _, device := range d.devices {
		device.Close()
	}
	return err
}
