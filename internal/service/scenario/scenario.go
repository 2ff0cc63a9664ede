// Package scenario takes the steps of a config's [[step]] tables at their times.
package scenario

import (
	"context"
	"slices"
	"strings"
	"time"

	"qrouter/internal/service"
)

const (
	// lead is how long before its time a step is prepared, so that it holds on time.
	lead = 15 * time.Millisecond
	// maxShown is how many of the latest steps status shows.
	maxShown = 64
)

// Service plays the scenario of the Spec in force. A reload keeps its clock.
type Service struct{}

// Start takes the steps at 0, so that they hold for the first packet.
func (Service) Start(ctx context.Context, host service.Host) error {
	if steps, _ := host.Snapshot().Spec.Scenario.Position(0); steps > 0 {
		seek(ctx, host, 0)
	}
	return nil
}

// Run implements service.Service.
func (Service) Run(ctx context.Context, host service.Host) error {
	changes := host.Watch()
	var position time.Duration
	for {
		snapshot := host.Snapshot()
		position = max(position, snapshot.Position) // a reload moves it too
		_, next := snapshot.Spec.Scenario.Position(position)
		var due <-chan time.Time
		if next > 0 {
			due = time.After(time.Until(snapshot.Started.Add(next - lead)))
		}
		select {
		case <-ctx.Done():
			return nil
		case <-changes:
		case <-due:
			position = max(next, time.Since(snapshot.Started)) // a step that is over already is not played late
			seek(ctx, host, position)
		}
	}
}

func seek(ctx context.Context, host service.Host, position time.Duration) {
	first := host.Snapshot().Steps
	err := host.Seek(ctx, position)
	after := host.Snapshot()
	number, _ := after.Spec.Scenario.Position(position)
	if err != nil {
		if ctx.Err() == nil {
			host.Log().Error().Err(err).Int("step", number).Msg("the step does not agree with what is set, and waits for the next")
		}
		return
	}

	var changes []string
	if number <= first { // a new round of scenario.repeat
		first = 0
		changes = append(changes, "from the start")
	}
	for _, step := range after.Spec.Scenario.Steps[first:number] {
		changes = append(changes, step.String())
	}
	step := service.Step{Number: number, Time: time.Now(), Change: strings.Join(changes, "; ")}
	var late time.Duration
	if !after.Started.IsZero() {
		late = time.Since(after.Started) - position
	}
	host.Log().Info().Int("step", number).Stringer("at", position).Stringer("late", late.Round(time.Microsecond)).Str("change", step.Change).Msg("step")
	host.Report(func(s *service.Status) {
		kept := s.Steps[max(len(s.Steps)-maxShown+1, 0):]
		s.Steps = slices.Concat(kept, []service.Step{step})
	})
}
