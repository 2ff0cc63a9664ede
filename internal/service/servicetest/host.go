// Package servicetest has a fake service.Host, for tests of a service in the virtual time of testing/synctest.
package servicetest

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/config"
	"qrouter/internal/service"
)

// Host keeps what a service tells it, and has no router.
type Host struct {
	t   *testing.T
	log zerolog.Logger

	mu       sync.Mutex // for all below
	snapshot *service.Snapshot
	watchers []chan *service.Snapshot
	facts    config.Facts
	status   service.Status
	findings map[string][]service.Finding
	logged   strings.Builder
	refusal  error
}

// sides are those of every fake router. Its LAN is 10.0.0.0/24.
const sides = `
[[lan]]
tun = "lan0"
address = "10.0.0.1/24"
[wan]
tun = "wan0"
address = "198.51.100.1/24"
`

// New returns the host of a router with one LAN and these settings.
func New(t *testing.T, settings string) *Host {
	t.Helper()
	h := &Host{t: t, findings: map[string][]service.Finding{}}
	h.log = zerolog.New(logWriter{h})
	h.snapshot = &service.Snapshot{Sides: []service.Side{{Name: "wan0"}, {Name: "lan0"}}, Created: time.Now(), Started: time.Now()}
	h.Configure(settings)
	return h
}

// Start runs a service as the daemon would. The function stops it, and returns its error. The end of the test does so too.
func (h *Host) Start(s service.Service) (stop func() error) {
	h.t.Helper()
	ctx, cancel := context.WithCancel(h.t.Context())
	done := make(chan error, 1)
	if starter, ok := s.(service.Starter); ok {
		if err := starter.Start(ctx, h); err != nil {
			h.t.Fatal(err)
		}
	}
	go func() { done <- s.Run(ctx, h) }()
	stop = sync.OnceValue(func() error {
		cancel()
		return <-done
	})
	h.t.Cleanup(func() { _ = stop() }) // a test that cares has asked for the error
	synctest.Wait()
	return stop
}

// Pass lets virtual time pass, and returns when the service has done all that was due.
func Pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// Configure replaces the settings, as a reload does.
func (h *Host) Configure(settings string) {
	h.t.Helper()
	spec, err := config.Parse("test.toml", []byte(settings+sides))
	if err != nil {
		h.t.Fatal(err)
	}
	h.Publish(func(s *service.Snapshot) {
		s.Spec = spec
		s.Router = spec.Router
		s.Position = time.Since(s.Started)
		s.Steps, _ = spec.Scenario.Position(s.Position)
	})
}

// Publish makes a new Snapshot from the last.
func (h *Host) Publish(change func(*service.Snapshot)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	next := *h.snapshot
	next.Sides = slices.Clone(next.Sides)
	next.Router.Sides = slices.Clone(next.Router.Sides)
	change(&next)
	h.snapshot = &next
	for _, watcher := range h.watchers {
		service.Replace(watcher, h.snapshot)
	}
}

// Refuse makes Update and Seek fail with err, until it is called with nil.
func (h *Host) Refuse(err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.refusal = err
}

// Facts returns what the updates have left.
func (h *Host) Facts() config.Facts {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.facts
}

// Status returns what has been reported.
func (h *Host) Status() service.Status {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.status
}

// Findings returns all that stand, one to a line.
func (h *Host) Findings() (text string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, findings := range h.findings {
		for _, f := range findings {
			text += f.String() + "\n"
		}
	}
	return text
}

// Logged returns the log so far.
func (h *Host) Logged() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.logged.String()
}

type logWriter struct{ host *Host }

func (w logWriter) Write(line []byte) (int, error) {
	w.host.mu.Lock()
	defer w.host.mu.Unlock()
	return w.host.logged.Write(line)
}

// Snapshot implements service.Host.
func (h *Host) Snapshot() *service.Snapshot {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.snapshot
}

// Watch implements service.Host.
func (h *Host) Watch() <-chan *service.Snapshot {
	h.mu.Lock()
	defer h.mu.Unlock()
	watcher := make(chan *service.Snapshot, 1)
	h.watchers = append(h.watchers, watcher)
	return watcher
}

// Update implements service.Host.
func (h *Host) Update(ctx context.Context, change func(*config.Facts)) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := cmp.Or(ctx.Err(), h.refusal); err != nil {
		return err
	}
	change(&h.facts)
	return nil
}

// Seek implements service.Host.
func (h *Host) Seek(ctx context.Context, position time.Duration) error {
	time.Sleep(time.Until(h.Snapshot().Started.Add(position)))
	if err := h.Update(ctx, func(*config.Facts) {}); err != nil {
		return err
	}
	h.Publish(func(s *service.Snapshot) {
		s.Position = position
		s.Steps, _ = s.Spec.Scenario.Position(position)
	})
	return nil
}

// Report implements service.Host.
func (h *Host) Report(change func(*service.Status)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change(&h.status)
}

// SetFindings implements service.Host.
func (h *Host) SetFindings(source string, findings ...service.Finding) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.findings[source] = findings
}

// Log implements service.Host.
func (h *Host) Log() *zerolog.Logger { return &h.log }
