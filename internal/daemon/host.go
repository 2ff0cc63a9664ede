package daemon

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/printable"
	"qrouter/internal/service"
)

// host implements service.Host.
type host struct {
	*shared
	loop   *loop
	layers *layers
}

func (h *host) Update(ctx context.Context, change func(*config.Facts)) error {
	return h.loop.updateFacts(ctx, change)
}

func (h *host) Seek(ctx context.Context, position time.Duration) error {
	return h.layers.seek(ctx, position)
}

// shared holds the latest Snapshot and the services' status. Its lock is only held to copy
// values, so `qrouter status` answers whatever the loop and the services are waiting for.
type shared struct {
	log zerolog.Logger

	mu       sync.Mutex // for all below
	snapshot *service.Snapshot
	watchers []chan *service.Snapshot
	status   service.Status
	findings map[string][]service.Finding // by their source
}

func newShared(log zerolog.Logger, first *service.Snapshot) *shared {
	return &shared{log: log, snapshot: first, findings: map[string][]service.Finding{}}
}

func (b *shared) publish(snapshot service.Snapshot) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.snapshot = &snapshot
	for _, watcher := range b.watchers {
		service.Replace(watcher, b.snapshot)
	}
}

func (b *shared) Snapshot() *service.Snapshot {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.snapshot
}

func (b *shared) Watch() <-chan *service.Snapshot {
	b.mu.Lock()
	defer b.mu.Unlock()
	watcher := make(chan *service.Snapshot, 1)
	b.watchers = append(b.watchers, watcher)
	return watcher
}

func (b *shared) Report(change func(*service.Status)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change(&b.status)
}

func (b *shared) SetFindings(source string, findings ...service.Finding) {
	findings = slices.Clone(findings)
	for i := range findings { // a file's name or an error may have any character, and must stay on its line
		findings[i].Text = printable.Lines(strings.ReplaceAll(findings[i].Text, "\n", "; "))
	}
	b.mu.Lock()
	before := b.findings[source]
	b.findings[source] = findings
	b.mu.Unlock()
	for _, f := range findings {
		if !slices.Contains(before, f) {
			b.log.Warn().Msg(f.String())
		}
	}
}

func (b *shared) Log() *zerolog.Logger { return &b.log }

func (b *shared) servicesStatus() service.Status {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.status
}

func (b *shared) report() control.Report {
	b.mu.Lock()
	defer b.mu.Unlock()
	report := control.Report{Status: b.status}
	for _, source := range slices.Sorted(maps.Keys(b.findings)) {
		report.Findings = append(report.Findings, b.findings[source]...)
	}
	return report
}
