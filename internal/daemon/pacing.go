package daemon

import (
	"context"
	"errors"
	"net/netip"
	"reflect"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/control"
	"qrouter/internal/service/autorate"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

const (
	// The reflectors are pinged in turn, one in each of these while packets pass, and in each fifth while few do.
	probePeriod = 40 * time.Millisecond
	idleProbes  = 5
	// silence is how long no reflector may answer before that is said.
	silence = 3 * time.Second
	// rederiveAt is the factor by which a rate may move before its thresholds and contracts follow.
	rederiveAt = 1.5
)

const noReflector = "no reflector answers, so the rates stay as they are: check auto_rate.reflectors"

// probe pings until ctx is done. It calls take with each answer, and tick before each turn, which ends it by returning false.
func (d *Daemon) probe(ctx context.Context, reflectors []netip.Addr, take func(autorate.Sample), tick func() bool) {
	prober, ticker := d.NewProber(), time.NewTicker(probePeriod)
	defer prober.Close()
	defer ticker.Stop()
	pipelines := d.View().Config.Router.Pipelines
	var latest router.Echo
	for busy, turn, ticks := true, 0, 0; ; {
		select {
		case <-ctx.Done():
			return
		case echo := <-prober.Echoes:
			sample := autorate.Sample{From: echo.From, Sent: echo.Sent, Received: echo.Received}
			var others uint64
			for i, carried := range echo.Carried {
				sample.Bytes[i] = carried.Bytes + carried.Packets*uint64(pipelines[i].Shaper.Overhead)
				others += carried.Packets - min(latest.Carried[i].Packets, carried.Packets)
			}
			busy, latest = float64(others) > 2+100*(echo.Sent-latest.Sent).Seconds(), echo
			take(sample)
		case <-ticker.C:
			if !tick() {
				return
			}
			if ticks++; busy || ticks%idleProbes == 0 {
				prober.Probe(reflectors[turn%len(reflectors)])
				turn++
			}
		}
	}
}

// pacing is what a controller is made from.
type pacing struct {
	config.AutoRate
	most autorate.Rates
}

func pacingOf(cfg *config.Config) pacing {
	return pacing{cfg.AutoRate, autorate.Rates{cfg.Router.Pipelines[packet.Upload].Shaper.Rate, cfg.Router.Pipelines[packet.Download].Shaper.Rate}}
}

// followLine moves the rates while the config has a min_rate, until ctx is done.
func (d *Daemon) followLine(ctx context.Context) {
	for ctx.Err() == nil {
		if settings := pacingOf(d.View().Config); settings.On() && !d.tuning.Load() {
			d.control(ctx, settings)
			continue
		}
		select {
		case <-ctx.Done():
		case <-d.repace:
		}
	}
}

// control returns when the settings have changed.
func (d *Daemon) control(ctx context.Context, settings pacing) {
	c, heard := autorate.New(settings.MinRates, settings.most, settings.Threshold), time.Now()
	var rates autorate.Rates
	defer d.showPace(autorate.Rates{}, nil)
	d.probe(ctx, settings.Reflectors, func(s autorate.Sample) {
		c.Take(s)
		heard = time.Now()
	}, func() bool {
		if d.tuning.Load() || !reflect.DeepEqual(pacingOf(d.View().Config), settings) {
			return false
		}
		if c.Rates() != rates {
			rates = c.Rates()
			d.pace(rates)
		}
		d.showPace(rates, &control.AutoRate{
			AddedMillis: float64(c.Added().Microseconds()) / 1000, ThresholdMillis: float64(c.Threshold().Microseconds()) / 1000, Silent: time.Since(heard) > silence,
		})
		return true
	})
	d.pace(autorate.Rates{})
}

// pace leaves the rates to a tuning that has them.
func (d *Daemon) pace(rates autorate.Rates) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for direction, rate := range rates {
		if !d.tuning.Load() {
			d.Pace(packet.Direction(direction), rate)
		}
	}
}

// showPace also lets the queues' settings follow rates that have moved far.
func (d *Daemon) showPace(rates autorate.Rates, state *control.AutoRate) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch was := d.view.AutoRate; {
	case state == nil:
	case state.Silent && (was == nil || !was.Silent):
		d.log.Warn().Msg(noReflector)
	case !state.Silent && was != nil && was.Silent:
		d.log.Info().Msg("a reflector answers again")
	}
	d.view.AutoRate = state
	derivedAt := d.derivedAt
	for i, rate := range rates {
		if at := float64(d.derivedAt[i]); float64(rate) > at*rederiveAt || float64(rate) < at/rederiveAt {
			derivedAt[i] = rate
		}
	}
	if derivedAt != d.derivedAt {
		d.derivedAt, d.view.Now.Pipelines = derivedAt, config.Derive(d.view.Config, config.Facts{Rates: derivedAt}).Pipelines
		d.Reconfigure(d.view.Now)
	}
}

// Tune implements control.Steerer.
func (d *Daemon) Tune(ctx context.Context, reflectors []netip.Addr, report func(control.Tuning) bool) error {
	if len(reflectors) == 0 {
		reflectors = d.View().Config.AutoRate.Reflectors
	}
	if len(reflectors) == 0 {
		return errors.New("there is no host to ping: give --reflector ADDRESS, one beyond your line that answers")
	}
	if !d.tuning.CompareAndSwap(false, true) {
		return errors.New("another `qrouter tune` is running")
	}
	lift := func(to qdisc.Rate) {
		d.mu.Lock()
		defer d.mu.Unlock()
		for direction := range packet.NumDirections {
			d.Pace(direction, to)
		}
	}
	defer signal(d.repace)
	defer d.tuning.Store(false)
	defer lift(0)
	var tuner autorate.Tuner
	var err error
	began, answers, ticks := time.Now(), 0, 0
	d.probe(ctx, reflectors, func(s autorate.Sample) {
		tuner.Take(s)
		if answers++; answers == len(reflectors) { // the baselines come first
			lift(100 * qdisc.Gbit)
		}
	}, func() bool {
		if answers == 0 && time.Since(began) > silence {
			err = errors.New("no reflector answers")
		}
		if ticks++; ticks%10 != 0 || answers < len(reflectors) {
			return err == nil
		}
		found, finished := tuner.Findings()
		return report(control.Tuning{Upload: found[packet.Upload], Download: found[packet.Download], Finished: finished}) && !finished
	})
	return err
}
