// Package daemon runs a configured router: its attachments, its services and its control server.
// `run`, `shape`, `exec` and each router of a lab are one Daemon, and differ only in their Options.
//
//	loop.go         the one goroutine that derives the router's config and applies it
//	reconfigure.go  set, reload and the scenario's steps, which make a new Spec for the loop
//	undo.go         ends the changes that were made for a time
//	host.go         what the services see
//	services.go     which services a Spec needs
//
// Nothing waits for a disk or for the log's reader but the goroutine that asked for that I/O.
//
// It may import record, service, control, attach, config, linux and the core.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime/debug"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/logbuffer"
	"qrouter/internal/record"
	"qrouter/internal/service"
	"qrouter/internal/service/autorate"
	"qrouter/internal/service/history"
	"qrouter/internal/service/portmap"
	"qrouter/qdisc"
	"qrouter/router"
)

// Options say how a daemon differs from the plainest: one of TUN devices, with no log and nothing to reload.
type Options struct {
	Source Source
	// Log must not wait for its reader. LogBuffer is its output, if that is to be shown in the status.
	Log       zerolog.Logger
	LogBuffer *logbuffer.Buffer
	// Openers add to the usual ones, or replace them.
	Openers Openers
	// Services returns those to run beside the ones that the Spec asks for.
	Services func(*router.Router) []service.Service
	// Dedicated says that the process runs nothing else.
	Dedicated bool
	// KnownNames are those of hosts where there is no lease file.
	KnownNames service.Names
	// LeasesFile returns where port mapping keeps its leases without [state], or "".
	LeasesFile func() string
	// SharesTerminal says that whoever calls `qrouter set` sees the log too, so it need not repeat that command's warnings.
	SharesTerminal bool
	// Seed is for the directions that are given none. It is drawn if it is 0. AnnounceSeed, unless nil, tells the user of
	// it in place of the log, once it is needed.
	Seed         config.Seed
	AnnounceSeed func()
	// Recorder, unless nil, gets the router's samples and events under Name.
	Recorder *record.Recorder
	Name     string
	// HoldsClock keeps the scenario at its beginning until StartClock.
	HoldsClock bool
	// Apply, unless nil, puts those parts of a Spec in force that are not the router's. It runs in the loop, at each change.
	Apply func(*config.Spec) error
}

// Source is where a config comes from. Path may be empty.
type Source struct {
	Path string
	Read func() (*config.Spec, error)
}

// Daemon is a router with all that goes with it. Any goroutine may call it between Start and the end of Wait.
type Daemon struct {
	// Router is for looking at flows and counters. Only the daemon reconfigures it.
	Router *router.Router

	options      Options
	attachments  *attachments
	loop         *loop
	host         *host
	autoRate     *autorate.Service
	portMapping  *portmap.Service // or nil
	history      *history.Service // or nil
	announceSeed func()
	recorded     *record.Node // or nil
	// wait ends all that Start has begun.
	wait func() error
}

// Open sets up the devices and the router, or nothing. Packets wait until Start.
func Open(spec *config.Spec, o Options) (*Daemon, error) {
	o.Seed = cmp.Or(o.Seed, config.DrawSeed())
	attached, err := openAttachments(spec, o.Openers, o.Log)
	if err != nil {
		return nil, err
	}
	cfg, err := attached.sync(config.Derive(spec, config.Facts{Seed: o.Seed, Now: time.Now()}))
	if err != nil {
		return nil, errors.Join(err, attached.close())
	}
	cfg.Dedicated = o.Dedicated
	warnings := spec.WarningsOn(&cfg)
	for _, warning := range warnings {
		o.Log.Warn().Msg(warning)
	}
	d := &Daemon{Router: router.New(cfg, attached.devices, nil), options: o, attachments: attached, announceSeed: o.seedAnnouncer()}
	shared := newShared(o.Log, &service.Snapshot{
		Spec: spec, Router: cfg, Sides: attached.sides(), Set: config.Keys{}, Warnings: warnings, Seed: o.Seed, Created: time.Now(),
	})
	d.loop = newLoop(d.Router, attached, shared, d.logChanges)
	d.loop.applyRest = o.Apply
	d.host = &host{shared: shared, loop: d.loop, layers: newLayers(spec, d.loop)}
	d.recorded = o.Recorder.Node(o.Name, d.Router, func() service.Names { return d.host.servicesStatus().Names })
	d.autoRate = autorate.New(d.Router)
	if spec.KeepsHistory {
		d.history = history.New(spec.State.HistoryFile(), d.Router.Accounts, d.host.servicesStatus)
	}
	if len(spec.PortMapping.Sides) > 0 {
		d.portMapping = portmap.New(d.Router, d.leasesFile(spec))
	}
	return d, nil
}

// Start returns when packets pass. Unless it fails, Wait has to follow. The router runs until ctx is done or a part fails.
func (d *Daemon) Start(ctx context.Context, servers *control.Servers) error {
	// Forwarding stops first, so that the last save has every flow, and the loop last, since services call it.
	background, stopBackground := context.WithCancel(context.WithoutCancel(ctx))
	loopCtx, stopLoop := context.WithCancel(context.WithoutCancel(ctx))
	go d.loop.run(loopCtx)
	endLoop := func() {
		stopLoop()
		<-d.loop.stopped
	}

	services := d.services()
	interruptible := context.AfterFunc(ctx, stopBackground) // a service may be waiting for a disk
	err := d.prepare(background, services)
	interruptible()
	if err != nil {
		stopBackground()
		endLoop()
		return err
	}

	ctx, stop := context.WithCancel(ctx)
	var group errgroup.Group
	stopOnError := func(run func() error) {
		group.Go(func() error {
			err := run()
			if err != nil {
				stop()
			}
			return err
		})
	}
	stopOnError(func() error {
		defer stopBackground()
		return d.forward(ctx)
	})
	stopOnError(func() error { return servers.Serve(background, d.Backend(), d.host.SetFindings) })
	for _, s := range services {
		stopOnError(func() error { return s.Run(background, d.host) })
	}
	d.wait = func() error {
		defer endLoop()
		defer stop()
		return group.Wait()
	}
	return nil
}

// drainTimeout is how long the packets on an emulated link keep their delay when the router stops.
const drainTimeout = time.Second

// forward runs the router until ctx is done. Where traffic can go on without it, it first delivers what it holds.
func (d *Daemon) forward(ctx context.Context) error {
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer context.AfterFunc(ctx, func() {
		defer stop()
		if d.attachments.bypass() {
			d.Router.Drain(drainTimeout)
		}
	})()
	return d.Router.Run(running)
}

// prepare does all that can fail the start, and then lets a gateway's packets in.
func (d *Daemon) prepare(ctx context.Context, services []service.Service) error {
	for _, s := range services {
		if starter, ok := s.(service.Starter); ok {
			if err := starter.Start(ctx, d.host); err != nil {
				return err
			}
		}
	}
	if err := ctx.Err(); err != nil { // the services may lack what they had saved, and must not overwrite it
		return err
	}
	if d.options.Dedicated {
		debug.FreeOSMemory() // forwarding allocates nothing, so no collection would come by itself
	}
	if err := d.loop.begin(ctx); err != nil || d.options.HoldsClock {
		return err
	}
	return d.StartClock(ctx, time.Now())
}

// StartClock has the scenario's steps count from that time.
func (d *Daemon) StartClock(ctx context.Context, at time.Time) error {
	return d.loop.startClock(ctx, at)
}

// Wait returns when the router has stopped, with the reason if it has failed.
func (d *Daemon) Wait() error { return d.wait() }

// Close restores the host and removes the devices. It comes after Wait, or after a Start that has failed.
func (d *Daemon) Close() error { return d.attachments.close() }

// Backend returns what the control server asks.
func (d *Daemon) Backend() control.Backend {
	return control.Backend{Router: d.Router, Daemon: d, History: d.history}
}

// Snapshot returns what is in force.
func (d *Daemon) Snapshot() *service.Snapshot { return d.host.Snapshot() }

// Report implements control.Daemon.
func (d *Daemon) Report() control.Report {
	report := d.host.report()
	report.KernelDrops = d.attachments.kernelDrops()
	var dropping bool
	report.DroppedLogLines, dropping = d.options.LogBuffer.Dropped()
	if dropping {
		report.Findings = append(report.Findings, service.Finding{
			Topic: "log", Text: "log lines are being dropped", Fix: "check what reads the router's standard error, or the disk that it writes to",
		})
	}
	return report
}

// Set implements control.Daemon.
func (d *Daemon) Set(ctx context.Context, change config.Change) error {
	if err := d.host.layers.set(ctx, change, d.options.Source.Path); err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	d.options.Log.Debug().Stringer("change", change).Msg("set")
	return nil
}

// Reload implements control.Daemon. It keeps what is set, and the scenario's clock.
func (d *Daemon) Reload(ctx context.Context) error {
	if err := d.host.layers.reload(ctx, d.options.Source); err != nil {
		d.options.Log.Error().Err(err).Msg("not reloaded")
		return fmt.Errorf("nothing was changed: %w", err)
	}
	debug.FreeOSMemory()
	d.options.Log.Info().Msg("reloaded")
	d.recorded.Add("reload", d.options.Source.Path)
	return nil
}

// Rules implements control.Daemon.
func (d *Daemon) Rules(ctx context.Context) (snapshot *service.Snapshot, hits []qdisc.Count, err error) {
	err = d.loop.do(ctx, func() error { // so that the rules do not change between the two
		snapshot = d.Snapshot()
		hits = d.Router.RuleHits()
		return nil
	})
	return snapshot, hits, err
}

// RemoveLeases implements control.Daemon.
func (d *Daemon) RemoveLeases(chosen func(service.Lease) bool) (int, error) {
	if d.portMapping == nil {
		return 0, nil
	}
	return d.portMapping.Remove(chosen)
}

// Tune implements control.Daemon.
func (d *Daemon) Tune(ctx context.Context, reflectors []netip.Addr, report func(autorate.Progress) bool) error {
	return d.autoRate.Tune(ctx, reflectors, report)
}
