// Package watchdog tells systemd that the router is ready, that it still works, and that it stops.
package watchdog

import (
	"context"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/router"
)

// Service does nothing without systemd.
type Service struct {
	// stats returns only when the forwarding loop has answered.
	stats func() router.Stats
	// timeout is the unit's WatchdogSec, or 0.
	timeout time.Duration
	notify  func(state string)
}

// New returns the service for this process.
func New(r *router.Router) *Service {
	timeout, _ := systemd.SdWatchdogEnabled(false) // 0 without systemd
	notify := func(state string) {
		_, _ = systemd.SdNotify(false, state) // if it fails, systemd acts on the silence
	}
	return &Service{stats: r.Stats, timeout: timeout, notify: notify}
}

// Run feeds the watchdog only while both the forwarding loop and the daemon's loop answer.
func (s *Service) Run(ctx context.Context, host service.Host) error {
	s.notify(systemd.SdNotifyReady)
	defer s.notify(systemd.SdNotifyStopping)
	var due <-chan time.Time
	if s.timeout > 0 {
		due = time.Tick(s.timeout / 4)
	}
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-due:
		}
		s.stats()
		if err := host.Update(ctx, func(*config.Facts) {}); err == nil {
			s.notify(systemd.SdNotifyWatchdog)
		}
	}
}
