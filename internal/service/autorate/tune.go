package autorate

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/packet"
)

// reportTicks is how many probe periods lie between two reports of a tuning.
const reportTicks = 10

// Progress is what a speed test has shown so far.
type Progress struct {
	Upload   Measurement `json:"upload"`
	Download Measurement `json:"download"`
	Finished bool        `json:"finished"`
}

// tuning is one call of Tune, on its way to the service's goroutine.
type tuning struct {
	ctx        context.Context
	reflectors []netip.Addr
	// progress holds only the latest report, so a slow reader does not stop the pings.
	progress chan Progress
	done     chan error
}

// Tune lifts the rates, and reports what it measures until that is finished, report returns false or ctx is done.
// It fails only before it has called report. Without reflectors it takes those of the config.
func (s *Service) Tune(ctx context.Context, reflectors []netip.Addr, report func(Progress) bool) error {
	if !s.isTuning.CompareAndSwap(false, true) {
		return errors.New("another `qrouter tune` is running")
	}
	defer s.isTuning.Store(false)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	t := &tuning{ctx: ctx, reflectors: reflectors, progress: make(chan Progress, 1), done: make(chan error, 1)}
	service.Replace(s.tunings, t)
	for {
		select {
		case progress := <-t.progress:
			if !report(progress) {
				cancel()
			}
		case err := <-t.done:
			if len(t.progress) > 0 {
				report(<-t.progress)
			}
			return err
		case <-s.stopped:
			return nil
		}
	}
}

func (s *Service) tune(ctx context.Context, host service.Host, t *tuning) (err error) {
	spec := host.Snapshot().Spec
	reflectors := t.reflectors
	if len(reflectors) == 0 {
		reflectors = spec.AutoRate.Reflectors
	}
	if len(reflectors) == 0 {
		return errors.New("there is no host to ping: give --reflector ADDRESS, one beyond your line that answers")
	}
	setUnshaped := func(unshaped bool) error {
		return host.Update(ctx, func(facts *config.Facts) { facts.Unshaped = unshaped })
	}
	defer func() { _ = setUnshaped(false) }() // fails only if the daemon is stopping
	defer host.SetFindings("tune")

	var tuner Tuner
	var answers, ticks int
	began := time.Now()
	take := func(sample Sample) {
		tuner.Take(sample)
		answers++
		if answers == len(reflectors) { // the baselines are taken while the line is still shaped
			err = setUnshaped(true)
			host.SetFindings("tune", service.Finding{Topic: "tune", Text: "shaping is off while `qrouter tune` runs, whatever rates are set", Fix: "let it finish, or end it"})
		}
	}
	tick := func() bool {
		if answers == 0 && time.Since(began) > silenceTimeout {
			err = errors.New("no reflector answers")
		}
		if err != nil || t.ctx.Err() != nil {
			return false
		}
		ticks++
		if ticks%reportTicks != 0 || answers < len(reflectors) {
			return true
		}
		found, finished := tuner.Measurements()
		service.Replace(t.progress, Progress{Upload: found[packet.Upload], Download: found[packet.Download], Finished: finished})
		return !finished
	}
	s.newProber().run(ctx, spec, reflectors, take, tick)
	return err
}
