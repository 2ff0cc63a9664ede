// Package hostcheck repeats the checks of `qrouter doctor` on a gateway whenever its host changes.
package hostcheck

import (
	"context"
	"time"

	"qrouter/internal/attach/machine"
	"qrouter/internal/config"
	"qrouter/internal/doctor"
	"qrouter/internal/service"
)

const (
	// settleTime lets a firewall finish loading, and a DHCP client set its route after its address.
	settleTime = 500 * time.Millisecond
	// period is for iptables-legacy, which announces no change.
	period = 20 * time.Second
)

// Service reports what is wrong with the host's routes and firewall.
type Service struct {
	check         func(*config.Spec) ([]service.Finding, error)
	watchFirewall func(ctx context.Context, changed func()) error
	hasFindings   bool
}

// New returns the service for this machine.
func New() *Service { return &Service{check: doctor.Findings, watchFirewall: machine.WatchFirewall} }

// Start makes the first check, so that its findings stand before "running" in the log.
func (s *Service) Start(_ context.Context, host service.Host) error {
	s.checkOnce(host)
	return nil
}

// Run implements service.Service.
func (s *Service) Run(ctx context.Context, host service.Host) error {
	changes := host.Watch()
	firewall := make(chan struct{}, 1)
	_ = s.watchFirewall(ctx, func() { service.Signal(firewall) }) // without nftables, the period will do
	// The first pass is for what has changed since Start.
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(settleTime):
		}
		s.checkOnce(host)
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(period):
		case <-changes:
		case <-firewall:
		}
	}
}

func (s *Service) checkOnce(host service.Host) {
	findings, err := s.check(host.Snapshot().Spec)
	if err != nil {
		return // the daemon reads the same netlink tables, and reports that it cannot
	}
	if s.hasFindings && len(findings) == 0 {
		host.Log().Info().Msg("the host is in order again")
	}
	s.hasFindings = len(findings) > 0
	host.SetFindings("host", findings...)
}
