package daemon

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/control"
)

// steering is what the config in force is made of, the lowest layer first.
type steering struct {
	file      *config.Config
	steps     int // of its scenario
	overrides config.Overrides
}

// steer makes a change, all or nothing. It is prepared at once, and holds from a time on.
func (d *Daemon) steer(at time.Time, change func(*steering) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	next := d.steering
	if err := change(&next); err != nil {
		return err
	}
	cfg, err := next.file.With(next.steps, next.overrides)
	if err == nil {
		err = d.apply(cfg, at)
	}
	if err == nil {
		d.steering, d.view.Set = next, next.overrides.Keys()
	}
	return err
}

// Set implements control.Steerer.
func (d *Daemon) Set(change config.Change) error {
	err := d.steer(time.Time{}, func(s *steering) (err error) {
		s.overrides, err = s.overrides.With(change, d.source.Path)
		return err
	})
	if err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	d.log.Debug().Stringer("change", change).Msg("set")
	return nil
}

// Reload implements control.Steerer. It keeps what is set, and the scenario's clock.
func (d *Daemon) Reload() error {
	file, err := d.source.Read()
	if info := new(syscall.Stat_t); syscall.Stat(d.source.Path, info) == nil && info.Nlink == 0 && !strings.HasPrefix(d.source.Path, "/dev/") {
		err = fmt.Errorf("%s is mounted by itself, and has been replaced outside: restart, and mount its directory", d.source.Path)
	}
	if err == nil {
		err = d.steer(time.Time{}, func(s *steering) error {
			s.file = file
			s.steps, _ = file.Scenario.Position(time.Since(d.began))
			return nil
		})
	}
	if err != nil {
		d.log.Error().Err(err).Msg("not reloaded")
		return fmt.Errorf("nothing was changed: %w", err)
	}
	signal(d.reloaded)
	debug.FreeOSMemory()
	d.log.Info().Msg("reloaded")
	return nil
}

// stepLead is how long before its time a step is prepared.
const stepLead = 15 * time.Millisecond

// play takes the steps after those at the start, until ctx is done.
func (d *Daemon) play(ctx context.Context) {
	for moment := time.Duration(0); ; {
		d.mu.Lock()
		_, next := d.steering.file.Scenario.Position(moment)
		d.mu.Unlock()
		var due <-chan time.Time
		if next > 0 {
			due = time.After(time.Until(d.began.Add(next - stepLead)))
		}
		select {
		case <-ctx.Done():
			return
		case <-d.reloaded:
			moment = max(moment, time.Since(d.began))
		case <-due:
			moment = max(next, time.Since(d.began)) // a step that is over already is not played late
			d.step(moment)
		}
	}
}

// maxMarks is how many of the latest steps status shows.
const maxMarks = 64

// step puts the scenario where it is at a moment.
func (d *Daemon) step(moment time.Duration) {
	var taken []string
	var number int
	err := d.steer(d.began.Add(moment), func(s *steering) error {
		first := s.steps
		if number, _ = s.file.Scenario.Position(moment); number <= first && moment > 0 {
			first, taken = 0, []string{"from the start"}
		}
		for _, step := range s.file.Scenario.Steps[first:number] {
			taken = append(taken, step.String())
		}
		s.steps = number
		return nil
	})
	if err != nil {
		d.log.Error().Err(err).Int("step", number).Msg("the step does not agree with what is set, and waits for the next")
		return
	}
	late, mark := time.Since(d.began)-moment, control.Step{Number: number, UptimeSeconds: time.Since(d.opened).Seconds(), Change: strings.Join(taken, "; ")}
	d.log.Info().Int("step", number).Stringer("at", moment).Stringer("late", late.Round(time.Microsecond)).Str("change", mark.Change).Msg("step")
	d.mu.Lock()
	defer d.mu.Unlock()
	d.view.Steps = slices.Concat(d.view.Steps[max(len(d.view.Steps)-maxMarks+1, 0):], []control.Step{mark})
}
