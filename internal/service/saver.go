package service

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"
)

const (
	// retryAfter is the longest time between a failed save and the next try.
	retryAfter = 5 * time.Second
	// slowAfter is how long a save may take before it is a finding.
	slowAfter = 10 * time.Second
)

// A Saver keeps a file up to date on a disk that may be full, read-only or stalled.
// A failure is a finding, and is tried again until it succeeds.
type Saver struct {
	// What names the contents in messages, as in "cannot save the state".
	What string
	// Save is never called while an earlier call runs.
	Save func() error
	// Period is the time between two saves, or 0 for saves on request only.
	Period time.Duration
	// Requests has a signal when a save is needed. It may be nil.
	Requests <-chan struct{}

	running sync.WaitGroup
}

// Run saves until ctx is done. It does not wait for a save that is under way then: Finish does.
func (s *Saver) Run(ctx context.Context, host Host) {
	failedBefore := false
	for {
		err := s.saveOnce(ctx, host)
		pause := s.Period
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			s.report(host, err.Error())
			pause = min(cmp.Or(pause, retryAfter), retryAfter)
		case failedBefore:
			host.Log().Info().Msgf("%s can be saved again", s.What)
			fallthrough
		default:
			host.SetFindings(s.What)
		}
		failedBefore = err != nil

		var due <-chan time.Time
		if pause > 0 {
			due = time.After(pause)
		}
		select {
		case <-ctx.Done():
			return
		case <-s.Requests:
		case <-due:
		}
	}
}

func (s *Saver) saveOnce(ctx context.Context, host Host) error {
	result := make(chan error, 1)
	s.running.Go(func() { result <- s.Save() })
	for slow := time.After(slowAfter); ; {
		select {
		case err := <-result:
			return err
		case <-slow:
			s.report(host, fmt.Sprintf("the write has not finished in %v", slowAfter))
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *Saver) report(host Host, why string) {
	host.SetFindings(s.What, Finding{
		Topic: "state",
		Text:  fmt.Sprintf("cannot save %s: %s", s.What, why),
		Fix:   "check that its directory exists, is writable and has room; the router goes on forwarding, and keeps trying",
	})
}

// Finish makes the last save, after Run has returned. It gives up after the timeout, so that a stalled disk cannot keep the router from stopping.
func (s *Saver) Finish(timeout time.Duration, save func() error) error {
	ctx, cancel := context.WithTimeoutCause(context.Background(), timeout, fmt.Errorf("the write has not finished in %v", timeout.Round(time.Second)))
	defer cancel()
	_, err := Await(ctx, func() (struct{}, error) {
		s.running.Wait() // the last save takes its place, whatever became of it
		return struct{}{}, save()
	})
	if err != nil {
		return fmt.Errorf("cannot save %s: %w", s.What, err)
	}
	return nil
}
