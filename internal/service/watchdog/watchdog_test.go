package watchdog

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"qrouter/internal/service/servicetest"
	"qrouter/router"
)

func TestItIsFedOnlyWhileBothLoopsAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var fed atomic.Int32
		forwarding := make(chan struct{}, 1) // whoever fills it stalls the forwarding loop
		host := servicetest.New(t, "")
		host.Start(&Service{
			timeout: 4 * time.Second,
			stats: func() router.Stats {
				forwarding <- struct{}{}
				<-forwarding
				return router.Stats{}
			},
			notify: func(state string) {
				if state == systemd.SdNotifyWatchdog {
					fed.Add(1)
				}
			},
		})
		wantFed := func(when string, want int32) {
			t.Helper()
			synctest.Wait()
			fed.Store(0)
			servicetest.Pass(10 * time.Second)
			if fed.Load() != want {
				t.Errorf("%s it was fed %d times", when, fed.Load())
			}
		}
		wantFed("at first", 10)
		forwarding <- struct{}{}
		wantFed("with forwarding stalled", 0)
		<-forwarding
		wantFed("afterwards", 10)
		host.Refuse(context.DeadlineExceeded)
		wantFed("without the daemon's loop", 0)
	})
}
