package sidecar

import (
	"testing"
	"testing/synctest"
	"time"

	"qrouter/internal/attach/machine"
	"qrouter/internal/service"
	"qrouter/internal/service/servicetest"
)

func TestItFailsOnlyIfTheInterfaceStaysAway(t *testing.T) {
	for away, fails := range map[time.Duration]bool{timeout / 2: false, 2 * timeout: true} {
		synctest.Test(t, func(t *testing.T) {
			host := servicetest.New(t, "")
			stop := host.Start(Service{})
			host.Publish(func(s *service.Snapshot) { s.Sides[0].WaitingFor = machine.MissingInterface })
			servicetest.Pass(away)
			host.Publish(func(s *service.Snapshot) { s.Sides[0].WaitingFor = machine.MissingCarrier })
			servicetest.Pass(time.Minute)
			if err := stop(); (err != nil) != fails {
				t.Errorf("after %v: %v", away, err)
			}
		})
	}
}
