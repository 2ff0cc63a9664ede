package daemon

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
)

// layerStack is what the Spec in force is made of, the lowest layer first.
type layerStack struct {
	file *config.Spec
	// steps is how many of the file's scenario hold, at that position in its time.
	steps     int
	position  time.Duration
	overrides config.Overrides
}

// layers makes a new Spec for each set, reload and step. That takes time, so it is done in the
// caller's goroutine and not in the loop. Files are read first, so that a stalled disk holds up no other change.
type layers struct {
	loop *loop
	// stack holds the one in force, except while a change has taken it. Unlike with a mutex, the wait for it can time out.
	stack chan layerStack
}

func newLayers(file *config.Spec, l *loop) *layers {
	stack := make(chan layerStack, 1)
	stack <- layerStack{file: file}
	return &layers{loop: l, stack: stack}
}

// change is all or nothing. It holds no sooner than at, and not at all if ctx is done before. The checks see a stack that is valid.
func (l *layers) change(ctx context.Context, at time.Time, edit func(*layerStack) error, checks ...func(*layerStack) error) error {
	var stack layerStack
	select {
	case stack = <-l.stack:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	defer func() { l.stack <- stack }()

	next := stack
	if err := edit(&next); err != nil {
		return err
	}
	spec, err := next.file.With(next.steps, next.overrides)
	if err != nil {
		return err
	}
	for _, check := range checks {
		if err := check(&next); err != nil {
			return err
		}
	}
	if err := l.loop.setSpec(ctx, spec, next, at); err != nil {
		return err
	}
	stack = next
	return nil
}

func (l *layers) set(ctx context.Context, change config.Change, configPath string) error {
	ready, err := service.Await(ctx, func() (config.Change, error) { return change.ReadFiles(configPath), nil })
	if err != nil {
		return err
	}
	return l.change(ctx, time.Time{}, func(s *layerStack) (err error) {
		s.overrides, err = s.overrides.With(ready, configPath, time.Now())
		return err
	}, (*layerStack).checkUndos)
}

func (l *layers) seek(ctx context.Context, position time.Duration) error {
	return l.change(ctx, l.loop.shared.Snapshot().Started.Add(position), func(s *layerStack) error {
		s.moveTo(position)
		return nil
	})
}

func (l *layers) reload(ctx context.Context, source Source) error {
	file, err := service.Await(ctx, source.read)
	if err != nil {
		return err
	}
	return l.change(ctx, time.Time{}, func(s *layerStack) error {
		s.file = file
		var elapsed time.Duration
		if started := l.loop.shared.Snapshot().Started; !started.IsZero() {
			elapsed = time.Since(started)
		}
		s.moveTo(elapsed)
		return nil
	}, (*layerStack).checkUndos)
}

// moveTo never goes back: a reload may have overtaken a step.
func (s *layerStack) moveTo(position time.Duration) {
	s.position = max(s.position, position)
	s.steps, _ = s.file.Scenario.Position(s.position)
}

func (s Source) read() (*config.Spec, error) {
	if s.Read == nil {
		return nil, errors.New("this router has no file to reload")
	}
	// A container that mounts the file alone keeps the old one when an editor replaces it.
	var info syscall.Stat_t
	if syscall.Stat(s.Path, &info) == nil && info.Nlink == 0 && !strings.HasPrefix(s.Path, "/dev/") {
		return nil, fmt.Errorf("%s is mounted by itself, and has been replaced outside: restart, and mount its directory", s.Path)
	}
	return s.Read()
}
