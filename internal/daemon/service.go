package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/daemon/state"
)

// Serve runs the router of a config file, with all that goes with it, until ctx
// is done. It reads the file again at each signal.
func Serve(ctx context.Context, path string, reloads <-chan os.Signal, log zerolog.Logger) (err error) {
	cfg, err := load(path)
	if err != nil {
		return err
	}
	d, err := Open(cfg, log, nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	reload := func() error { return d.reload(path) }
	servers, err := control.Listen(path, cfg.Control, log)
	if err != nil {
		return err
	}
	defer servers.Close()
	if err := d.restore(cfg.State); err != nil {
		return err
	}
	d.served = true

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.Run(ctx) })
	group.Go(func() error { return servers.Serve(ctx, d, reload) })
	debug.FreeOSMemory() // forwarding allocates nothing, so no collection would come by itself
	d.logStart()
	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady) // does nothing without systemd
	d.attend(ctx, cfg.State, reloads, reload)
	_, _ = systemd.SdNotify(false, systemd.SdNotifyStopping)
	err = errors.Join(group.Wait(), d.save(cfg.State))
	d.logStop()
	return err
}

func load(path string) (*config.Config, error) {
	cfg, err := config.Load(path)
	if err == nil {
		cfg.Router.Dedicated = true
	}
	return cfg, err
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

func (d *Daemon) reload(path string) error {
	cfg, err := load(path)
	if err == nil {
		err = d.apply(cfg)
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
