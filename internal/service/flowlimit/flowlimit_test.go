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
			host.Start(Service{Stats: func() router.Stats { return *current.Load() }})
			servicetest.Pass(time.Minute)
			if host.Findings() != "" {
				t.Errorf("below the limits: %s", host.Findings())
			}
			current.Store(&stats)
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
