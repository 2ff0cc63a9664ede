package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"qrouter/internal/attach/gateway"
	"qrouter/internal/attach/wire"
	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/daemon/state"
)

// Serve runs the router of a config file, with all that goes with it, until ctx
// is done. It reads the file again at each signal.
func Serve(ctx context.Context, path string, reloads <-chan os.Signal, log zerolog.Logger) error {
	cfg, err := config.Load(path)
	if err != nil {
		return err
	}
	s := service{id: control.Identity{ConfigPath: path}, read: func() (*config.Config, error) { return config.Load(path) }, reloads: reloads}
	if cfg.IsGateway() {
		var why string
		if s.way, why, err = gateway.Choose(cfg); err != nil {
			return err
		}
		log.Info().Stringer("way", s.way).Str("why", why).Msg("attaching")
	}
	return s.run(ctx, s.fit(cfg), log)
}

// Shape runs a wire with no NAT and no LAN on an interface, until ctx is done. path may be empty.
func Shape(ctx context.Context, name, path string, flags config.Keys, log zerolog.Logger) error {
	s := service{
		id: control.Identity{ConfigPath: path, Shaped: name}, way: config.Wire, openers: Openers{config.Wire: wire.Shape},
		read: func() (*config.Config, error) { return config.LoadShape(name, path, flags) },
	}
	cfg, err := s.read()
	if err != nil {
		return err
	}
	return s.run(ctx, s.fit(cfg), log)
}

// service is a router that runs by itself, and can be asked and reloaded.
type service struct {
	id      control.Identity
	read    func() (*config.Config, error)
	way     config.Way // of its real interfaces
	openers Openers
	reloads <-chan os.Signal
}

func (s service) fit(cfg *config.Config) *config.Config {
	if cfg.Router.Dedicated = true; cfg.IsGateway() && s.way != config.TUN {
		return cfg.By(s.way)
	}
	return cfg
}

func (s service) run(ctx context.Context, cfg *config.Config, log zerolog.Logger) (err error) {
	d, err := Open(cfg, log, s.openers)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	reload := func() error { return s.reload(d) }
	sideIsMissing := slices.ContainsFunc(d.View().Waiting, func(lack string) bool { return lack != "" })
	servers, err := control.Listen(s.id, cfg.Control, sideIsMissing, log)
	if err != nil {
		return err
	}
	defer servers.Close()
	if err := d.restore(cfg.State); err != nil {
		return err
	}
	if err := d.begin(); err != nil {
		return err
	}

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.Run(ctx) })
	group.Go(func() error { return servers.Serve(ctx, d, reload) })
	group.Go(func() error { d.feedWatchdog(ctx); return nil })
	if cfg.IsGateway() && s.id.Shaped == "" {
		d.checkHost()
		group.Go(func() error { d.watchHost(ctx); return nil })
	}
	debug.FreeOSMemory() // forwarding allocates nothing, so no collection would come by itself
	d.logStart()
	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady) // does nothing without systemd
	d.attend(ctx, cfg.State, s.reloads, reload)
	_, _ = systemd.SdNotify(false, systemd.SdNotifyStopping)
	err = errors.Join(group.Wait(), d.save(cfg.State))
	d.logStop()
	return err
}

// feedWatchdog tells systemd, if that asks, each time that the forwarding loop has come round.
func (d *Daemon) feedWatchdog(ctx context.Context) {
	patience, _ := systemd.SdWatchdogEnabled(false) // 0 without systemd
	for patience > 0 {
		select {
		case <-ctx.Done():
			return
		case <-time.After(patience / 4):
			d.Stats()
			_, _ = systemd.SdNotify(false, systemd.SdNotifyWatchdog) // if it fails, systemd acts
		}
	}
}

// attend does what has to be done while the router runs.
func (d *Daemon) attend(ctx context.Context, saved config.State, reloads <-chan os.Signal, reload func() error) {
	var saves <-chan time.Time
	if saved.File != "" {
		ticker := time.NewTicker(saved.Interval)
		defer ticker.Stop()
		saves = ticker.C
	}
	var packets uint64
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-reloads:
			_ = reload() // it has logged why
		case <-d.changes:
			err = d.apply(nil)
			time.Sleep(20 * time.Millisecond) // changes come in flurries
		case <-saves:
			if received := d.Stats().Received.Packets; received != packets {
				// The guard has to leave out the ports that the host has opened meanwhile.
				packets, err = received, errors.Join(d.save(saved), d.apply(nil))
			}
		}
		if err != nil {
			d.log.Error().Msg(err.Error())
		}
	}
}

func (s service) reload(d *Daemon) error {
	cfg, err := s.read()
	if err == nil {
		err = d.apply(s.fit(cfg))
	}
	if err != nil {
		d.log.Error().Err(err).Msg("not reloaded")
		return fmt.Errorf("nothing was changed: %w", err)
	}
	debug.FreeOSMemory()
	d.log.Info().Msg("reloaded")
	return nil
}

// restore also finds out early whether the file can be written.
func (d *Daemon) restore(saved config.State) error {
	if saved.File == "" {
		return nil
	}
	flows, err := state.Load(saved.File, time.Now())
	switch {
	case errors.Is(err, state.ErrSetAside):
		d.log.Warn().Err(err).Msg("starting without saved flows")
	case err != nil:
		return fmt.Errorf("cannot read the state file: %w", err)
	case len(flows) > 0:
		d.log.Info().Int("flows", d.Restore(flows)).Msg("restored")
	}
	return d.save(saved)
}

func (d *Daemon) save(saved config.State) error {
	if saved.File == "" {
		return nil
	}
	if err := state.Save(saved.File, d.Flows(), time.Now()); err != nil {
		return fmt.Errorf("cannot save the state: %w", err)
	}
	return nil
}
