package daemon

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/internal/service/servicetest"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/queue"
)

// fixture is a running loop between a fake router and a fake host, in virtual time.
type fixture struct {
	*host
	t       *testing.T
	router  *fakeRouter
	gateway *fakeGateway
}

func inVirtualTime(t *testing.T, settings string, test func(*testing.T, *fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{t: t, router: &fakeRouter{}, gateway: &fakeGateway{}}
		spec := parse(t, settings)
		attached, err := openAttachments(spec, f.gateway.openers(), zerolog.Nop())
		must(t, err)
		shared := newShared(zerolog.Nop(), &service.Snapshot{Spec: spec, Router: spec.Router, Sides: attached.sides()})
		l := newLoop(f.router, attached, shared, func(_, _ *service.Snapshot) {})
		f.host = &host{shared: shared, loop: l, layers: newLayers(spec, l)}
		go l.run(t.Context())
		must(t, l.begin(t.Context()))
		must(t, l.startClock(t.Context(), time.Now()))
		test(t, f)
	})
}

func (f *fixture) set(ctx context.Context, key, value string) error {
	return f.layers.set(ctx, config.Change{Set: config.Keys{key: value}}, "")
}

func (f *fixture) reload(settings string) error {
	spec := parse(f.t, settings)
	return f.layers.reload(f.t.Context(), Source{Read: func() (*config.Spec, error) { return spec, nil }})
}

func (f *fixture) upload() qdisc.Config {
	cfg, _, _ := f.router.state()
	return cfg.Pipelines[packet.Upload]
}

func TestAReloadKeepsWhatIsSetAndTheScenariosClock(t *testing.T) {
	inVirtualTime(t, "link.rate = '1mbit'", func(t *testing.T, f *fixture) {
		changes := f.Watch()
		must(t, f.set(t.Context(), "link.delay", "30ms"))
		time.Sleep(5 * time.Second)
		must(t, f.reload("link = {rate = '2mbit', delay = '1ms'}\nstep = [{at = '3s', link.loss = '1%'}, {at = '9s', link.loss = '2%'}]"))
		if up := f.upload(); up.Shaper.Rate != 2*qdisc.Mbit || up.Line.Delay != 30*time.Millisecond || up.Line.Loss != 0.01 {
			t.Errorf("%+v, %+v", up.Shaper, up.Line)
		}
		if latest := <-changes; latest != f.Snapshot() || latest.Steps != 1 || latest.Set["link.delay"] != "30ms" {
			t.Errorf("a watcher has %+v", latest)
		}
	})
}

func TestAStepIsPreparedEarlyAndHoldsOnTime(t *testing.T) {
	inVirtualTime(t, "step = [{at = '1s', link.loss = '1%'}]", func(t *testing.T, f *fixture) {
		go func() { must(t, f.Seek(t.Context(), time.Second)) }()
		servicetest.Pass(time.Second - time.Microsecond)
		if len(f.gateway.syncs()) != 2 || f.upload().Line.Loss != 0 {
			t.Errorf("just before: %d syncs, and a loss of %v", len(f.gateway.syncs()), f.upload().Line.Loss)
		}
		servicetest.Pass(time.Microsecond)
		if f.upload().Line.Loss != 0.01 {
			t.Error("it does not hold at its time")
		}
	})
}

func TestAChangeThatFailsLeavesTheRouterAndTheHostAsTheyWere(t *testing.T) {
	for want, change := range map[string]func(*fixture) error{
		"is not a rate":   func(f *fixture) error { return f.set(f.t.Context(), "link.rate", "fast") },
		"needs a restart": func(f *fixture) error { return f.reload("nat.enabled = false") },
		"netlink has failed": func(f *fixture) error {
			f.gateway.with(func() { f.gateway.failure = errors.New("netlink has failed") })
			defer f.gateway.with(func() { f.gateway.failure = nil })
			return f.set(f.t.Context(), "link.rate", "2mbit")
		},
		"deadline exceeded": func(f *fixture) error {
			f.gateway.with(func() { f.gateway.onSync = func() { time.Sleep(time.Minute) } })
			ctx, cancel := context.WithTimeout(f.t.Context(), time.Second)
			defer cancel()
			return f.set(ctx, "link.rate", "2mbit")
		},
	} {
		inVirtualTime(t, "link.rate = '1mbit'", func(t *testing.T, f *fixture) {
			before := f.Snapshot()
			if err := change(f); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
			servicetest.Pass(time.Hour)
			syncs := f.gateway.syncs()
			if f.Snapshot() != before || syncs[len(syncs)-1].Pipelines[packet.Upload].Shaper.Rate != qdisc.Mbit {
				t.Errorf("%s: something has changed", want)
			}
			must(t, f.set(t.Context(), "link.delay", "1ms"))
			if f.upload().Shaper.Rate != qdisc.Mbit {
				t.Errorf("%s: the next change brought it back", want)
			}
		})
	}
}

func TestAStalledReadHoldsUpOnlyItsOwnReload(t *testing.T) {
	inVirtualTime(t, "", func(t *testing.T, f *fixture) {
		late := parse(t, "link.rate = '2mbit'")
		stalled := Source{Read: func() (*config.Spec, error) {
			time.Sleep(time.Hour)
			return late, nil
		}}
		go func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			if f.layers.reload(ctx, stalled) == nil {
				t.Error("the reload has succeeded")
			}
		}()
		synctest.Wait()
		began := time.Now()
		must(t, f.set(t.Context(), "link.delay", "1ms"))
		if time.Since(began) != 0 {
			t.Errorf("a set took %v", time.Since(began))
		}
		servicetest.Pass(2 * time.Hour)
		if f.upload().Shaper.Rate != 0 {
			t.Error("the reload was applied after it had timed out")
		}
	})
}

func TestTheHostIsFollowedAndAFailureIsRetried(t *testing.T) {
	inVirtualTime(t, "", func(t *testing.T, f *fixture) {
		address := netip.MustParsePrefix("198.51.100.77/24")
		f.gateway.with(func() {
			f.gateway.address = address
			f.gateway.failure = errors.New("netlink has failed")
		})
		f.gateway.changed()
		servicetest.Pass(10 * time.Second)
		if findings := f.report().Findings; len(findings) != 1 || !strings.Contains(findings[0].Text, "netlink has failed") {
			t.Errorf("findings: %v", findings)
		}
		f.gateway.with(func() { f.gateway.failure = nil })
		servicetest.Pass(syncRetry)
		if cfg, _, _ := f.router.state(); cfg.Sides[0].Address != address || len(f.report().Findings) > 0 {
			t.Errorf("the WAN has %v, with the findings %v", cfg.Sides[0].Address, f.report().Findings)
		}

		before := len(f.gateway.syncs())
		for range 1000 {
			f.gateway.changed()
			time.Sleep(100 * time.Microsecond)
		}
		servicetest.Pass(time.Minute)
		if syncs := len(f.gateway.syncs()) - before; syncs < 2 || syncs > 7 {
			t.Errorf("%d syncs for a burst of 100 ms", syncs)
		}
	})
}

func TestAMovingRateSeldomReconfiguresAndNeverTouchesTheHost(t *testing.T) {
	inVirtualTime(t, "upload = {rate = '100mbit', min_rate = '10mbit'}\nauto_rate.reflectors = '203.0.113.9'", func(t *testing.T, f *fixture) {
		threshold := func() float64 { return f.upload().Classes[packet.BestEffort].Queue.(queue.MFRED).Ramp.Min }
		first, syncs := threshold(), len(f.gateway.syncs())
		for rate := 100 * qdisc.Mbit; rate >= 10*qdisc.Mbit; rate -= qdisc.Mbit {
			must(t, f.Update(t.Context(), func(facts *config.Facts) { facts.Rates[packet.Upload] = rate }))
			if _, rates, _ := f.router.state(); rates[packet.Upload] != rate {
				t.Fatalf("%v has become %v", rate, rates)
			}
		}
		if _, _, reconfigured := f.router.state(); reconfigured > 7 || threshold() > first/8 || len(f.gateway.syncs()) != syncs {
			t.Errorf("%d reconfigurations and %d syncs; the threshold went from %v to %v", reconfigured, len(f.gateway.syncs())-syncs, first, threshold())
		}
		must(t, f.set(t.Context(), "upload.rate", "5mbit"))
		if _, rates, _ := f.router.state(); rates != (config.Rates{}) {
			t.Errorf("after a fixed rate was set: %v", rates)
		}
	})
}

func TestALeaseReachesTheHostAndOutlastsAReload(t *testing.T) {
	inVirtualTime(t, "", func(t *testing.T, f *fixture) {
		lease := nat.Forward{Proto: packet.UDP, Ports: packet.Range{First: 5000, Last: 5000}, To: netip.MustParseAddrPort("10.0.0.2:5000")}
		must(t, f.Update(t.Context(), func(facts *config.Facts) { facts.Forwards = []nat.Forward{lease} }))
		must(t, f.reload("link.delay = '1ms'"))
		syncs := f.gateway.syncs()
		if cfg, _, _ := f.router.state(); len(cfg.NAT.Forwards) != 1 || len(syncs) != 3 || len(syncs[1].NAT.Forwards) != 1 {
			t.Errorf("the router has %v after %d syncs", cfg.NAT.Forwards, len(syncs))
		}
	})
}
