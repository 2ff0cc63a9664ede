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
	"qrouter/internal/attach/machine"
	"qrouter/internal/attach/wire"
	"qrouter/internal/config"
	"qrouter/internal/control"
	"qrouter/internal/service/dnsrelay"
	"qrouter/internal/statefile"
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
		id: control.Identity{ConfigPath: path, Name: name}, way: config.Wire, openers: Openers{config.Wire: wire.Shape},
		read: func() (*config.Config, error) { return config.LoadShape(name, path, flags) },
	}
	cfg, err := s.read()
	if err != nil {
		return err
	}
	return s.run(ctx, s.fit(cfg), log)
}

// service is a router that runs by itself.
type service struct {
	id      control.Identity
	read    func() (*config.Config, error)
	way     config.AttachMode // of its real interfaces
	openers Openers
	reloads <-chan os.Signal
}

func (s service) fit(cfg *config.Config) *config.Config {
	if cfg.Router.Dedicated = true; cfg.IsGateway() && s.way != config.TUN && s.id.Name == "" {
		return cfg.AttachedBy(s.way)
	}
	return cfg
}

func (s service) source() Source {
	return Source{Path: s.id.ConfigPath, Read: func() (*config.Config, error) {
		cfg, err := s.read()
		if err != nil {
			return nil, err
		}
		return s.fit(cfg), nil
	}}
}

func (s service) run(ctx context.Context, cfg *config.Config, log zerolog.Logger) (err error) {
	for _, warning := range cfg.Warnings {
		log.Warn().Msg(warning)
	}
	d, err := Open(cfg, log, s.openers)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	sideIsMissing := slices.ContainsFunc(d.View().Waiting, func(lack string) bool { return lack != "" })
	var servers *control.Servers
	if s.id.Name == "" {
		servers, err = control.Listen(s.id, cfg.Control, sideIsMissing, log)
	} else {
		servers, err = control.ListenOrDoWithout(s.id, cfg.Control, log)
	}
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

	for _, address := range cfg.ContainerGateways {
		if err := dnsrelay.Stand(ctx, address); err != nil {
			return err
		}
	}

	group, ctx := errgroup.WithContext(ctx)
	if err := d.mapPorts(ctx, group, func() string { return s.id.RunFile("leases") }); err != nil {
		return err
	}
	if _, err := d.HostNames(); err != nil {
		log.Warn().Msg(err.Error())
	}
	if os.Getpid() == 1 && s.id.Name != "" {
		group.Go(func() error { return d.watchContainer(ctx) })
	}
	if cfg.IsGateway() && s.id.Name == "" {
		d.checkHost()
		group.Go(func() error { d.watchHost(ctx); return nil })
	}
	debug.FreeOSMemory() // forwarding allocates nothing, so no collection would come by itself
	d.Start(ctx, group, servers, s.source())
	group.Go(func() error { d.feedWatchdog(ctx); return nil })
	d.logStart()
	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady) // does nothing without systemd
	d.attend(ctx, cfg.State, s.reloads)
	_, _ = systemd.SdNotify(false, systemd.SdNotifyStopping)
	err = errors.Join(group.Wait(), d.save(cfg.State))
	d.logStop()
	return err
}

// Source is where a config comes from. Path may be empty.
type Source struct {
	Path string
	Read func() (*config.Config, error)
}

// Start runs the router, its scenario and its servers in the group, until ctx is done.
func (d *Daemon) Start(ctx context.Context, group *errgroup.Group, servers *control.Servers, source Source) {
	d.source, d.began = source, time.Now()
	if steps, _ := d.steering.file.Scenario.Position(0); steps > 0 {
		d.step(0) // before the first packet
	}
	group.Go(func() error { return d.Run(ctx) })
	group.Go(func() error { return servers.Serve(ctx, d) })
	group.Go(func() error { d.play(ctx); return nil })
	group.Go(func() error { d.followLine(ctx); return nil })
}

// watchContainer ends a shaper whose interface is gone. The container whose network it
// shares gets a new one at each start, into which only the engine can move it.
func (d *Daemon) watchContainer(ctx context.Context) error {
	const patience = 2 * time.Second // for that container to be back
	for gone := false; ; gone = d.View().Waiting[0] == machine.LacksInterface {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(patience):
		}
		if view := d.View(); gone && view.Waiting[0] == machine.LacksInterface {
			return fmt.Errorf("%s is gone: start this container again, as `restart: unless-stopped` does", view.Names[0])
		}
	}
}

// Keep is for a router of a lab, before Start. It sees to [state] and [port_mapping] until ctx is done.
func (d *Daemon) Keep(ctx context.Context, group *errgroup.Group) error {
	saved := d.View().Config.State
	err := errors.Join(d.restore(saved), d.mapPorts(ctx, group, func() string { return "" }))
	if err == nil && saved.File != "" {
		group.Go(func() error { d.attend(ctx, saved, nil); return d.save(saved) })
	}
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
func (d *Daemon) attend(ctx context.Context, saved config.State, reloads <-chan os.Signal) {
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
			_ = d.Reload() // it has logged why
		case <-d.changes:
			err = d.follow()
			time.Sleep(20 * time.Millisecond) // changes come in flurries
		case <-saves:
			if received := d.Stats().Received.Packets; received != packets {
				// The guard has to leave out the ports that the host has opened meanwhile.
				packets, err = received, errors.Join(d.save(saved), d.follow())
			}
		}
		if err != nil {
			d.log.Error().Msg(err.Error())
		}
	}
}

// restore also finds out early whether the file can be written.
func (d *Daemon) restore(saved config.State) error {
	if saved.File == "" {
		return nil
	}
	flows, err := statefile.Load(saved.File, time.Now())
	switch {
	case errors.Is(err, statefile.ErrSetAside):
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
	if err := statefile.Save(saved.File, d.Flows(), time.Now()); err != nil {
		return fmt.Errorf("cannot save the state: %w", err)
	}
	return nil
}
