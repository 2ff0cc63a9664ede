package daemon

import (
	"context"
	"slices"
	"time"

	"qrouter/internal/attach/machine"
	"qrouter/internal/doctor"
)

const (
	// settleTime lets a firewall finish loading, and a DHCP client set its route after its address.
	settleTime = 500 * time.Millisecond
	// checkPeriod is for iptables-legacy, which announces no change.
	checkPeriod = 20 * time.Second
)

// watchHost checks a gateway's host after each change, until ctx is done.
func (d *Daemon) watchHost(ctx context.Context) {
	_ = machine.WatchFirewall(ctx, func() { signal(d.checks) }) // without nftables, the period will do
	ticker := time.NewTicker(checkPeriod)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-d.checks:
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(settleTime):
			d.checkHost()
		}
	}
}

// checkHost logs the findings that have come and gone.
func (d *Daemon) checkHost() {
	before := d.View()
	results, err := doctor.Findings(before.Config)
	if err != nil {
		return // a Sync meets the same, and says so
	}
	var findings []string
	for _, r := range results {
		if findings = append(findings, r.String()); !slices.Contains(before.Findings, r.String()) {
			d.log.Warn().Msg(r.String())
		}
	}
	if len(findings) == 0 && len(before.Findings) > 0 {
		d.log.Info().Msg("the host is in order again")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.view.Findings = findings
}
