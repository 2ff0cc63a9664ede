// Package scenario takes the steps of a config's [[step]] tables at their times.
package scenario

import (
	"context"
	"fmt"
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

// Service plays the scenario of the Spec in force. A reload keeps its clock. The zero value works.
type Service struct {
	// position is the scenario's time, as far as the service has come.
	position time.Duration
	// shown are the steps in force, as status last showed them.
	shown []string
	// refusedIn is the Snapshot with which the latest step did not agree, or nil.
	refusedIn *service.Snapshot
}

// Start takes the steps at 0, so that they hold for the first packet.
func (s *Service) Start(ctx context.Context, host service.Host) error {
	if steps, _ := host.Snapshot().Spec.Scenario.Position(0); steps > 0 {
		s.seek(ctx, host)
	}
	return nil
}

// Run implements service.Service.
func (s *Service) Run(ctx context.Context, host service.Host) error {
	changes := host.Watch()
	for {
		snapshot := host.Snapshot()
		switch {
		case snapshot.Position > s.position: // only a reload moves it so
			s.position = snapshot.Position
			s.refusedIn = nil
			host.SetFindings("scenario")
			if !slices.Equal(stepsInForce(snapshot), s.shown) {
				s.show(host, snapshot, append([]string{"reloaded"}, stepsInForce(snapshot)...))
			}
		case s.refusedIn != nil && s.refusedIn.Spec != snapshot.Spec:
			s.seek(ctx, host)
		}
		_, next := snapshot.Spec.Scenario.Position(s.position)
		var due <-chan time.Time
		if next > 0 && !snapshot.Started.IsZero() {
			due = time.After(time.Until(snapshot.Started.Add(next - lead)))
		}
		select {
		case <-ctx.Done():
			return nil
		case <-changes:
		case <-due:
			s.position = max(next, time.Since(snapshot.Started)) // a step that is over already is not played late
			s.seek(ctx, host)
		}
	}
}

func stepsInForce(snapshot *service.Snapshot) (changes []string) {
	for _, step := range snapshot.Spec.Scenario.Steps[:snapshot.Steps] {
		changes = append(changes, step.String())
	}
	return changes
}

func (s *Service) seek(ctx context.Context, host service.Host) {
	before := host.Snapshot()
	if err := host.Seek(ctx, s.position); err != nil {
		if ctx.Err() == nil {
			s.refusedIn = before
			number, _ := before.Spec.Scenario.Position(s.position)
			host.SetFindings("scenario", service.Finding{
				Topic: "scenario", Text: fmt.Sprintf("step %d is not in force: %v", number, err),
				Fix: "undo what contradicts it with `qrouter set --unset`; it is tried again after each change, and with the next step",
			})
		}
		return
	}
	after := host.Snapshot()
	changes := stepsInForce(after)
	if after.Steps > before.Steps {
		changes = changes[before.Steps:]
	} else { // a new round of scenario.repeat
		changes = append([]string{"from the start"}, changes...)
	}
	s.show(host, after, changes)
}

// show logs what has changed, and adds it to the status.
func (s *Service) show(host service.Host, snapshot *service.Snapshot, changes []string) {
	s.shown = stepsInForce(snapshot)
	s.refusedIn = nil
	host.SetFindings("scenario")
	step := service.Step{Number: snapshot.Steps, Time: time.Now(), Change: strings.Join(changes, "; ")}
	var late time.Duration
	if !snapshot.Started.IsZero() {
		late = time.Since(snapshot.Started) - s.position
	}
	host.Log().Info().Int("step", step.Number).Stringer("at", s.position).Stringer("late", late.Round(time.Microsecond)).Str("change", step.Change).Msg("step")
	host.Report(func(status *service.Status) {
		kept := status.Steps[max(len(status.Steps)-maxShown+1, 0):]
		status.Steps = slices.Concat(kept, []service.Step{step})
	})
}
