package hostcheck

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/internal/service/servicetest"
)

func TestFindingsFollowTheHost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var broken atomic.Bool
		var checks atomic.Int32
		firewallChanged := make(chan func(), 1)
		s := &Service{
			check: func(*config.Spec) ([]service.Finding, error) {
				checks.Add(1)
				if broken.Load() {
					return []service.Finding{{Text: "no default route"}}, nil
				}
				return nil, nil
			},
			watchFirewall: func(_ context.Context, changed func()) error {
				firewallChanged <- changed
				return nil
			},
		}
		host := servicetest.New(t, "")
		broken.Store(true)
		host.Start(s)
		if !strings.Contains(host.Findings(), "no default route") {
			t.Error("there is no finding at the start")
		}
		servicetest.Pass(time.Second)

		notify := <-firewallChanged
		for _, c := range []struct {
			what   string
			change func()
			within time.Duration
		}{
			{"a new firewall rule", notify, time.Second},
			{"a new address", func() { host.Publish(func(*service.Snapshot) {}) }, time.Second},
			{"a change that nothing announces", func() {}, period + time.Second},
		} {
			broken.Store(!broken.Load())
			before := checks.Load()
			for range 100 {
				c.change()
			}
			servicetest.Pass(c.within)
			if (host.Findings() != "") != broken.Load() || checks.Load()-before > 2 {
				t.Errorf("after %s and %d checks: %q", c.what, checks.Load()-before, host.Findings())
			}
		}
		if strings.Count(host.Logged(), "in order again") != 2 {
			t.Error(host.Logged())
		}
	})
}
