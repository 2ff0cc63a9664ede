package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/rs/zerolog"

	"qrouter/internal/attach/gateway"
	"qrouter/internal/attach/wire"
	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/logbuffer"
	"qrouter/internal/record"
	"qrouter/internal/service"
	"qrouter/internal/service/hostcheck"
	"qrouter/internal/service/sidecar"
	"qrouter/internal/service/watchdog"
	"qrouter/router"
)

// Run is `qrouter run`: the router of a config file, until ctx is done. It reads the file again at each signal.
func Run(ctx context.Context, path string, reloads <-chan os.Signal, logs *logbuffer.Buffer, recording record.Options) error {
	o := standaloneOptions(control.Identity{ConfigPath: path}, logs)
	spec, err := config.Load(path)
	if err != nil {
		return err
	}
	attached := func(spec *config.Spec) *config.Spec { return spec }
	if spec.IsGateway() {
		mode, why, err := gateway.Choose(spec)
		if err != nil {
			return err
		}
		o.Log.Info().Stringer("way", mode).Str("why", why).Msg("attaching")
		attached = func(spec *config.Spec) *config.Spec { return spec.AttachedBy(mode) }
	}
	o.Source.Read = func() (*config.Spec, error) {
		spec, err := config.Load(path)
		if err != nil {
			return nil, err
		}
		return attached(spec), nil
	}
	o.Services = func(r *router.Router) []service.Service {
		if spec.IsGateway() {
			return []service.Service{watchdog.New(r), hostcheck.New()}
		}
		return []service.Service{watchdog.New(r)}
	}
	return serve(ctx, attached(spec), o, recording, reloads, func() (*control.Servers, error) {
		return control.Listen(control.Identity{ConfigPath: path}, spec.Control, o.Log)
	})
}

// Shape is `qrouter shape`: the queues and the link on an interface, with no NAT and no LAN, until ctx is done. path may be empty.
func Shape(ctx context.Context, name, path string, flags config.Keys, logs *logbuffer.Buffer, recording record.Options) error {
	id := control.Identity{ConfigPath: path, Name: name}
	o := standaloneOptions(id, logs)
	o.Source.Read = func() (*config.Spec, error) { return config.LoadShape(name, path, flags) }
	o.Openers = Openers{config.Wire: wire.Shape}
	o.Services = func(r *router.Router) []service.Service {
		if os.Getpid() == 1 { // it is a container of its own
			return []service.Service{watchdog.New(r), sidecar.Service{}}
		}
		return []service.Service{watchdog.New(r)}
	}
	spec, err := o.Source.Read()
	if err != nil {
		return err
	}
	return serve(ctx, spec, o, recording, nil, func() (*control.Servers, error) {
		return control.ListenOrDoWithout(id, spec.Control, o.Log)
	})
}

// standaloneOptions are those of a router that is a process of its own.
func standaloneOptions(id control.Identity, logs *logbuffer.Buffer) Options {
	return Options{
		Source:     Source{Path: id.ConfigPath},
		Log:        zerolog.New(logs).With().Timestamp().Logger(),
		LogBuffer:  logs,
		Name:       cmp.Or(id.Name, "router"),
		Dedicated:  true,
		LeasesFile: func() string { return id.RunFile("leases") },
	}
}

func serve(ctx context.Context, spec *config.Spec, o Options, recording record.Options, reloads <-chan os.Signal, listen func() (*control.Servers, error)) (err error) {
	if o.Recorder, err = record.Create(recording, o.Log); err != nil {
		return err
	}
	defer func() { o.Recorder.Close(fmt.Sprint(cmp.Or(err, errors.New("stopped")))) }()
	d, err := Open(spec, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	servers, err := listen()
	if err != nil {
		return err
	}
	defer servers.Close()
	if err := d.Start(ctx, servers); errors.Is(err, context.Canceled) {
		return nil // it was stopped, as asked
	} else if err != nil {
		return err
	}
	logStart(&o.Log, d.Snapshot())

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go reloadOnSignals(ctx, d, reloads)
	err = d.Wait()
	logStop(&o.Log, d.Router.Stats())
	return err
}

func reloadOnSignals(ctx context.Context, d *Daemon, signals <-chan os.Signal) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
		}
		// A read that never ends must not block all later reloads.
		limited, cancel := context.WithTimeoutCause(ctx, control.ReloadTimeout, errors.New("the file could not be read in a minute"))
		_ = d.Reload(limited) // it has logged why
		cancel()
	}
}
