package flowlimit

import (
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"qrouter/internal/service/servicetest"
	"qrouter/packet"
	"qrouter/router"
)

func TestEachLimitIsAFindingWhileItRefusesFlows(t *testing.T) {
	refusals := func(cause packet.Cause) (stats router.Stats) {
		stats.Drops[cause] = 3
		return stats
	}
	for want, stats := range map[string]router.Stats{
		"table is full (nat.max_flows = 100": {Flows: 100},
		"table is full":                      refusals(packet.TableFull),
		"nat.max_host_flows = 50":            refusals(packet.HostLimit),
		"no WAN port is free":                refusals(packet.NoPort),
	} {
		synctest.Test(t, func(t *testing.T) {
			var current atomic.Pointer[router.Stats]
			current.Store(&router.Stats{Flows: 99})
			host := servicetest.New(t, "nat.max_flows = 100")
			traffic := make(chan struct{}, 1)
			host.Start(Service{Stats: func() router.Stats { return *current.Load() }, Traffic: traffic})
			traffic <- struct{}{}
			servicetest.Pass(time.Minute)
			if host.Findings() != "" {
				t.Errorf("below the limits: %s", host.Findings())
			}
			current.Store(&stats)
			traffic <- struct{}{}
			servicetest.Pass(30 * time.Second)
			if !strings.Contains(host.Findings(), want) {
				t.Errorf("no %q in %q", want, host.Findings())
			}
			current.Store(&router.Stats{Drops: stats.Drops})
			servicetest.Pass(holdTime)
			if host.Findings() != "" {
				t.Errorf("long after the last refusal: %s", host.Findings())
			}
		})
	}
}

func TestAnIdleRouterIsPolledOnlyAfterAChange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var polls atomic.Int32
		host := servicetest.New(t, "nat.max_flows = 100")
		host.Start(Service{Stats: func() router.Stats {
			polls.Add(1)
			return router.Stats{Flows: 80}
		}})
		servicetest.Pass(time.Hour)
		if polls.Load() > 1 {
			t.Errorf("%d polls in an idle hour", polls.Load())
		}
		host.Configure("nat.max_flows = 80")
		servicetest.Pass(2 * period)
		if !strings.Contains(host.Findings(), "table is full") {
			t.Errorf("after the limit was lowered: %q", host.Findings())
		}
	})
}
