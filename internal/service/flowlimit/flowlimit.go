// Package flowlimit warns when the NAT table refuses new flows, which LAN hosts only see as connections that fail.
package flowlimit

import (
	"context"
	"fmt"
	"time"

	"qrouter/internal/service"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

const (
	period = time.Second
	// holdTime keeps a finding for long enough after the last refusal for the owner to see it.
	holdTime = time.Minute
)

// Service watches the router's drop counters.
type Service struct {
	Stats func() router.Stats
	// Traffic signals that packets have arrived.
	Traffic <-chan struct{}
}

// Run implements service.Service.
func (s Service) Run(ctx context.Context, host service.Host) error {
	var drops packet.Drops
	var limits nat.Limits
	lastRefusal := map[packet.Cause]time.Time{}
	var findings []service.Finding
	changes := host.Watch()
	for {
		// Polling an idle router would cost CPU time, and only traffic or a new config can cause a finding.
		if len(findings) == 0 {
			select {
			case <-ctx.Done():
			case <-s.Traffic:
			case <-changes:
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(period):
		}
		stats := s.Stats()
		cfg := &host.Snapshot().Router
		if cfg.NAT.Limits != limits { // the refusals so far were under other limits
			limits = cfg.NAT.Limits
			clear(lastRefusal)
		}
		findings = nil
		for _, cause := range []packet.Cause{packet.TableFull, packet.HostLimit, packet.NoPort} {
			isFull := cause == packet.TableFull && stats.Flows >= cfg.NAT.Limits.Flows
			if isFull || stats.Drops[cause] > drops[cause] {
				lastRefusal[cause] = time.Now()
			}
			if time.Since(lastRefusal[cause]) < holdTime {
				findings = append(findings, describe(cause, cfg))
			}
		}
		drops = stats.Drops
		host.SetFindings("flows", findings...)
	}
}

func describe(cause packet.Cause, cfg *router.Config) service.Finding {
	table := &cfg.NAT
	f := service.Finding{Topic: "flows"}
	switch cause {
	case packet.TableFull:
		f.Text = fmt.Sprintf("the flow table is full (nat.max_flows = %d, of which half may be opened from the WAN), so new flows are refused", table.Limits.Flows)
		f.Fix = "raise nat.max_flows, or find the cause with `qrouter flows`"
	case packet.HostLimit:
		f.Text = fmt.Sprintf("a host has reached its part of the flow table (nat.max_host_flows = %d, nat.max_host_ports = %d), so its new flows are refused", table.Limits.HostFlows, table.Limits.HostPorts)
		f.Fix = "raise those limits, or find the host in `qrouter status`"
	default:
		f.Text = fmt.Sprintf("no WAN port is free (nat.ports = %v), so new flows are refused", table.Ports)
		f.Fix = "widen nat.ports, or shorten the timeouts in [nat]"
	}
	if cfg.Multicast.Enabled && cause != packet.NoPort { // a join that is refused has the same drop cause
		f.Text += "; or a multicast join was refused (multicast.max_memberships, multicast.max_host_groups)"
	}
	return f
}
