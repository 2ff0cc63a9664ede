package daemon

import (
	"context"
	"fmt"
	"time"

	"qrouter/internal/service"
)

// undoRetry is the time after which an undo that has failed is tried again.
const undoRetry = time.Second

// undoService ends the changes that were made for a time. It runs in the daemon, so it does not matter if such
// a change has cut off whoever made it.
type undoService struct{ layers *layers }

// Run implements service.Service.
func (s undoService) Run(ctx context.Context, host service.Host) error {
	changes := host.Watch()
	var notBefore time.Time
	for {
		var due <-chan time.Time
		if at := host.Snapshot().NextUndo; at.IsZero() {
			host.SetFindings("undo")
		} else {
			due = time.After(max(time.Until(at), time.Until(notBefore)))
		}
		select {
		case <-ctx.Done():
			return nil
		case <-changes:
		case <-due:
			if !s.undo(ctx, host) {
				notBefore = time.Now().Add(undoRetry)
			}
		}
	}
}

// undo reports whether it has worked.
func (s undoService) undo(ctx context.Context, host service.Host) bool {
	err := s.layers.change(ctx, time.Time{}, func(stack *layerStack) error {
		stack.overrides = stack.overrides.At(time.Now())
		return nil
	})
	if err == nil || ctx.Err() != nil {
		host.SetFindings("undo")
		return true
	}
	host.SetFindings("undo", service.Finding{
		Topic: "set", Text: "a change whose time is over cannot be undone: " + err.Error(), Fix: "use `qrouter set --reset`; the router keeps trying",
	})
	return false
}

// checkUndos refuses a change that needs a temporary one, which could then not be undone.
func (s *layerStack) checkUndos() error {
	for _, at := range s.overrides.UndoTimes() {
		if _, err := s.file.With(s.steps, s.overrides.At(at)); err != nil {
			return fmt.Errorf("the config would be invalid in %v, when a change is undone: %w", time.Until(at).Round(time.Millisecond), err)
		}
	}
	return nil
}
