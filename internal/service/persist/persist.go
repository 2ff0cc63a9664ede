// Package persist saves the flow table to the file of [state], so that connections outlive a restart or a crash.
package persist

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"qrouter/internal/service"
	"qrouter/internal/statefile"
	"qrouter/nat"
	"qrouter/router"
)

const (
	// loadTimeout keeps a stalled disk from holding the start up. It is enough for a million flows.
	loadTimeout = 30 * time.Second
	// The last save gets stopTimeout, and stopTimeoutPerFlow more for each flow.
	stopTimeout        = 2 * time.Second
	stopTimeoutPerFlow = 30 * time.Microsecond
)

// Router has the flows.
type Router interface {
	Flows() iter.Seq[nat.Record]
	Restore([]nat.Record) int
	Stats() router.Stats
}

// writer is a statefile.Writer, or a test's disk.
type writer interface {
	SaveChanges() error
	SaveAll() error
}

// Service never stops the router because of its disk: without its flows, a router still routes.
type Service struct {
	router Router
	path   string
	writer writer
}

// New returns the service for a state file.
func New(r Router, path string) *Service {
	return &Service{router: r, path: path, writer: statefile.NewWriter(path, r.Flows())}
}

// Start restores the saved flows.
func (s *Service) Start(ctx context.Context, host service.Host) error {
	ctx, cancel := context.WithTimeoutCause(ctx, loadTimeout, errors.New(s.path+": the disk does not answer"))
	defer cancel()
	flows, err := service.Await(ctx, func() ([]nat.Record, error) { return statefile.Load(s.path, time.Now()) })
	switch {
	case err != nil && len(flows) == 0:
		host.Log().Warn().Err(err).Msg("starting without saved flows")
	case err != nil:
		host.Log().Warn().Err(err).Msg("starting without some of the saved flows")
	}
	flows = slices.DeleteFunc(flows, func(r nat.Record) bool { return r.Left <= 0 })
	if len(flows) == 0 {
		return nil
	}
	restored := s.router.Restore(flows)
	host.Log().Info().Int("flows", restored).Msg("restored")
	if restored < len(flows) {
		host.Log().Warn().Int("flows", len(flows)-restored).Msg("some saved flows do not fit nat.max_flows or the NAT's settings, and are lost")
	}
	return nil
}

// Run saves at once, which shows early whether the file can be written, then in each interval, and last when ctx is done.
func (s *Service) Run(ctx context.Context, host service.Host) error {
	saver := service.Saver{What: "the state", Save: s.save, Period: host.Snapshot().Spec.State.Interval}
	saver.Run(ctx, host)
	timeout := stopTimeout + stopTimeoutPerFlow*time.Duration(s.router.Stats().Flows)
	return saver.Finish(timeout, s.saveLast)
}

// save also looks at the disk, since one that is full or read-only would otherwise go unnoticed while little changes.
func (s *Service) save() error {
	if err := s.writer.SaveChanges(); err != nil {
		return err
	}
	return statefile.Check(s.path)
}

// saveLast leaves a state file with exact times and counters, and no changes beside it. The changes
// are written first since they are quick, and are enough if the rest finds no room or no time.
func (s *Service) saveLast() error {
	changesErr := s.writer.SaveChanges()
	if s.writer.SaveAll() == nil {
		return nil
	}
	return changesErr
}
