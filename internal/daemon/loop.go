package daemon

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

const (
	// syncPause lies between two syncs for netlink's messages, which come in bursts.
	syncPause = 20 * time.Millisecond
	// syncRetry is the time after which a sync that has failed is tried again.
	syncRetry = time.Second
)

var errStopped = errors.New("the router is stopping")

// forwarder is a router.Router, or a test's.
type forwarder interface {
	Reconfigure(router.Config)
	Pace(packet.Direction, qdisc.Rate)
	Stats() router.Stats
}

// loop takes each new Spec, each change of the facts and each change of the host's network,
// derives the router's config, and applies it. It talks to the kernel and to the router, and does no
// other I/O. Its fields below the channels belong to the goroutine in run.
type loop struct {
	requests chan request
	stopped  chan struct{}

	router      forwarder
	attachments *attachments
	shared      *shared
	// logChanges is told of each Snapshot that is about to replace another.
	logChanges func(before, now *service.Snapshot)
	// applyRest is Options.Apply.
	applyRest func(*config.Spec) error
	current   state
	// applied and rates are what the router has.
	applied router.Config
	rates   config.Rates
}

// state is all that the router's config is derived from. Of the Snapshot, apply fills in Router, Sides and Warnings.
type state struct {
	service.Snapshot
	facts config.Facts
}

// differsFrom reports whether the host may have to be set up differently for two states.
func (s *state) differsFrom(other *state) bool {
	return s.Spec != other.Spec || !s.facts.OpenSamePorts(other.facts) || !s.Spec.LocatesAlike(s.facts, other.facts)
}

// request is work for the loop, with the channel for its result.
type request struct {
	work func() error
	done chan error
}

func newLoop(r forwarder, a *attachments, b *shared, logChanges func(before, now *service.Snapshot)) *loop {
	first := b.Snapshot()
	return &loop{
		requests: make(chan request), stopped: make(chan struct{}),
		router: r, attachments: a, shared: b, logChanges: logChanges,
		current: state{Snapshot: *first, facts: config.Facts{Seed: first.Seed, Now: first.Created}}, applied: first.Router,
	}
}

func (l *loop) run(ctx context.Context) {
	defer close(l.stopped)
	// While no router runs, a gateway with [state] guards the NAT's ports. The guard has to leave
	// out the ports that the host opens, of which netlink says nothing.
	var guardDue <-chan time.Time
	if spec := l.current.Spec; spec.IsGateway() && spec.State.File != "" {
		guardDue = time.Tick(spec.State.Interval)
	}
	var received uint64
	changed := l.attachments.changed // nil during a pause
	var pauseEnd <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case r := <-l.requests:
			r.done <- r.work()
		case <-changed:
			changed = nil
			pauseEnd = time.After(l.followHost(ctx))
		case <-pauseEnd:
			changed = l.attachments.changed
		case <-l.nextMinute():
			l.followSchedules()
		case <-guardDue:
			before := received
			received = l.router.Stats().Received.Packets
			if received != before {
				service.Signal(l.attachments.changed)
			}
		}
	}
}

// nextMinute is nil without a schedule. Looking at each minute also follows a clock that is set, and daylight saving time.
func (l *loop) nextMinute() <-chan time.Time {
	if !l.current.Spec.HasSchedules() {
		return nil
	}
	now := time.Now()
	if !now.Truncate(time.Minute).Equal(l.current.facts.Now.Truncate(time.Minute)) { // the loop was busy when it began
		return time.After(0)
	}
	return time.After(now.Truncate(time.Minute).Add(time.Minute).Sub(now))
}

func (l *loop) followSchedules() {
	before := l.current.Spec.SchedulesAt(l.current.facts.Now)
	l.current.facts.Now = time.Now()
	if !slices.Equal(before, l.current.Spec.SchedulesAt(l.current.facts.Now)) {
		service.Signal(l.attachments.changed)
	}
}

// followHost takes up what has changed in the host's network, and returns how long to pause before it does so again.
func (l *loop) followHost(ctx context.Context) time.Duration {
	err := l.apply(ctx, l.current, time.Time{})
	if err == nil || ctx.Err() != nil {
		l.shared.SetFindings("sync")
		return syncPause
	}
	l.shared.SetFindings("sync", service.Finding{
		Topic: "network", Text: "cannot follow the host's network: " + err.Error(), Fix: "see `qrouter doctor`; the router keeps its last set-up, and keeps trying",
	})
	service.Signal(l.attachments.changed)
	return syncRetry
}

// do runs work in the loop. Once the loop has taken the work, do waits for it, so that the result is always true.
func (l *loop) do(ctx context.Context, work func() error) error {
	r := request{work: work, done: make(chan error, 1)}
	select {
	case l.requests <- r:
		return <-r.done
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-l.stopped:
		return errStopped
	}
}

// begin lets a gateway's packets in.
func (l *loop) begin(ctx context.Context) error {
	return l.do(ctx, func() error {
		l.attachments.begin()
		return l.apply(ctx, l.current, time.Time{})
	})
}

func (l *loop) startClock(ctx context.Context, at time.Time) error {
	return l.do(ctx, func() error {
		l.current.Started = at
		l.shared.publish(l.current.Snapshot)
		return nil
	})
}

// setSpec puts a Spec in force, with what it was made of, no sooner than at.
func (l *loop) setSpec(ctx context.Context, spec *config.Spec, from layerStack, at time.Time) error {
	return l.do(ctx, func() error {
		if err := config.NeedsRestart(l.current.Spec, spec); err != nil {
			return err
		}
		next := l.current
		next.Spec = spec
		next.Set = from.overrides.Keys()
		next.UndoTimes = from.overrides.KeyUndoTimes()
		next.NextUndo = time.Time{}
		if times := from.overrides.UndoTimes(); len(times) > 0 {
			next.NextUndo = times[0]
		}
		next.Position = from.position
		next.Steps = from.steps
		return l.apply(ctx, next, at)
	})
}

// updateFacts spares the host a sync where only rates have moved, as they do 25 times a second.
func (l *loop) updateFacts(ctx context.Context, change func(*config.Facts)) error {
	return l.do(ctx, func() error {
		next := l.current
		change(&next.facts)
		if next.differsFrom(&l.current) {
			return l.apply(ctx, next, time.Time{})
		}
		l.current = next
		pipelines := config.Derive(next.Spec, next.facts).Pipelines
		if !reflect.DeepEqual(pipelines, l.applied.Pipelines) {
			l.applied.Pipelines = pipelines
			l.router.Reconfigure(l.applied)
		}
		l.pace()
		return nil
	})
}

// apply puts a state in force, all or nothing. It prepares at once, and changes the router no sooner than at.
func (l *loop) apply(ctx context.Context, next state, at time.Time) error {
	next.facts.Now = time.Now()
	cfg, err := l.sync(&next)
	if err == nil {
		time.Sleep(time.Until(at))
		if ctx.Err() != nil { // whoever asked has given up, and believes that nothing has changed
			err = context.Cause(ctx)
		}
	}
	if err == nil && l.applyRest != nil {
		err = l.applyRest(next.Spec)
	}
	if err != nil {
		return errors.Join(err, l.undoSync(next))
	}
	cfg.Dedicated = l.applied.Dedicated
	l.router.Reconfigure(cfg)
	l.applied = cfg

	next.Router = cfg
	next.Sides = l.attachments.sides()
	next.Warnings = append(next.Spec.WarningsOn(&cfg), next.Spec.AbsenceWarnings(next.facts)...)
	l.logChanges(&l.current.Snapshot, &next.Snapshot)
	l.current = next
	l.pace()
	l.shared.publish(next.Snapshot)
	return nil
}

// sync sets the host up for a state. Only that shows which networks are behind an interface that a key names.
func (l *loop) sync(s *state) (router.Config, error) {
	cfg, err := l.attachments.sync(config.Derive(s.Spec, s.facts))
	if err != nil {
		return cfg, err
	}
	assumed := s.facts
	s.facts.LANs = config.LANNetworksOf(&cfg)
	if s.Spec.LocatesAlike(assumed, s.facts) {
		return cfg, nil
	}
	return l.attachments.sync(config.Derive(s.Spec, s.facts))
}

// undoSync sets the host up for the current state again, after it was set up for one that has failed.
func (l *loop) undoSync(failed state) error {
	if !failed.differsFrom(&l.current) {
		return nil
	}
	_, err := l.attachments.sync(config.Derive(l.current.Spec, l.current.facts))
	return err
}

func (l *loop) pace() {
	for d, rate := range config.ShaperRates(l.current.Spec, l.current.facts) {
		if rate != l.rates[d] {
			l.rates[d] = rate
			l.router.Pace(packet.Direction(d), rate)
		}
	}
}
