package demo

import (
	"context"
	"net"
	"time"

	"golang.org/x/sync/errgroup"

	"qrouter/internal/config"
	"qrouter/internal/daemon"
	"qrouter/internal/daemon/control"
	"qrouter/internal/papers/testbed"
	"qrouter/internal/papers/traffic"
	"qrouter/qdisc"
)

// surge is more EF than that class's weight is good for, so the scheduler has to lend it some.
var surge = traffic.UDP{Port: 5061, Rate: 12 * qdisc.Mbit, Size: 1200, Poisson: true}

// Watch sends the demo's traffic through the full pipeline, with a surge of EF
// now and then, and serves the dashboard until ctx is done.
func Watch(ctx context.Context, listener net.Listener) error {
	pipeline := router(setups[len(setups)-1].layer, config.Tables("rule", markPort("5061", "EF")))
	err := testbed.With(ctx, nil, []testbed.Router{pipeline}, func(ctx context.Context, path traffic.Path, first *daemon.Daemon) error {
		group, ctx := errgroup.WithContext(ctx)
		repeat := func(schedule traffic.Schedule, sources ...traffic.Source) {
			group.Go(func() (err error) {
				for err == nil {
					_, err = traffic.Run(ctx, path, schedule, sources)
				}
				return err
			})
		}
		repeat(traffic.Schedule{Measure: 10 * time.Minute}, sources()...)
		repeat(traffic.Schedule{Measure: 6 * time.Second, Drain: 9 * time.Second}, surge)
		group.Go(func() error { return control.ServeHTTP(ctx, listener, first.Backend(), nil) })
		return group.Wait()
	})
	if ctx.Err() != nil {
		return nil //nolint:nilerr // being stopped is how it is meant to end
	}
	return err
}
