// Package autorate makes the rates follow a line whose speed varies, from pings beyond the line
// and the bytes that pass. `qrouter tune` measures the line by the same means.
//
// Service sends the pings. The Controller and the Tuner do no I/O and read no clock.
package autorate

import (
	"context"
	"reflect"
	"sync/atomic"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/router"
)

// silenceTimeout is how long no reflector may answer before that is reported.
const silenceTimeout = 3 * time.Second

// Service moves the rates while the config has a min_rate, and lends them to one Tune at a time.
type Service struct {
	newProber func() prober
	tunings   chan *tuning
	isTuning  atomic.Bool
	// stopped is closed when Run has returned.
	stopped chan struct{}
}

// New returns the service for a router.
func New(r *router.Router) *Service {
	return newService(func() prober {
		p := r.NewProber()
		return prober{probe: p.Probe, echoes: p.Echoes, close: p.Close}
	})
}

func newService(newProber func() prober) *Service {
	return &Service{newProber: newProber, tunings: make(chan *tuning, 1), stopped: make(chan struct{})}
}

// Run implements service.Service.
func (s *Service) Run(ctx context.Context, host service.Host) error {
	defer close(s.stopped)
	changes := host.Watch()
	for ctx.Err() == nil {
		spec := host.Snapshot().Spec
		if spec.AutoRate.On() && len(s.tunings) == 0 {
			s.control(ctx, host, spec)
			continue
		}
		select {
		case <-ctx.Done():
		case <-changes:
		case t := <-s.tunings:
			t.done <- s.tune(ctx, host, t)
		}
	}
	return nil
}

// control returns when the settings have changed or a tuning waits, and then leaves the rates to the config.
func (s *Service) control(ctx context.Context, host service.Host, spec *config.Spec) {
	settings := spec.AutoRate
	controller := NewController(settings.MinRates, settings.MaxRates, settings.Threshold)
	lastAnswer := time.Now()
	var rates Rates
	var silent bool

	take := func(sample Sample) {
		controller.Take(sample)
		lastAnswer = time.Now()
	}
	tick := func() bool {
		if len(s.tunings) > 0 || !reflect.DeepEqual(host.Snapshot().Spec.AutoRate, settings) {
			return false
		}
		wanted := controller.Rates()
		if wanted != rates && setRates(ctx, host, wanted) {
			rates = wanted
		}
		wasSilent := silent
		silent = time.Since(lastAnswer) > silenceTimeout
		if silent && !wasSilent {
			host.Log().Warn().Msg("no reflector answers, so the rates stay as they are: check auto_rate.reflectors")
		} else if wasSilent && !silent {
			host.Log().Info().Msg("a reflector answers again")
		}
		state := &service.AutoRate{Latency: controller.Latency(), Threshold: controller.Threshold(), Silent: silent}
		host.Report(func(status *service.Status) { status.AutoRate = state })
		return true
	}
	s.newProber().run(ctx, spec, settings.Reflectors, take, tick)

	setRates(ctx, host, Rates{})
	host.Report(func(status *service.Status) { status.AutoRate = nil })
}

// setRates reports false if the daemon is stopping. A change of rates alone cannot fail otherwise.
func setRates(ctx context.Context, host service.Host, rates Rates) bool {
	return host.Update(ctx, func(facts *config.Facts) { facts.Rates = rates }) == nil
}
