// Package service says what runs beside the router, and what it may ask of the daemon.
// Each service is a package below this one, and a line in internal/daemon/services.go.
//
// A service runs in a goroutine of its own, so it may wait for a disk or a socket. It shares no
// lock with the daemon or with another service.
//
// These packages may import config, attach, doctor, statefile, structure and the core, but never the daemon.
package service

import (
	"context"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/config"
	"qrouter/router"
)

// A Service runs until ctx is done. An error stops the router.
type Service interface {
	Run(ctx context.Context, host Host) error
}

// A Starter is a Service with work to do before the first packet. Start gets the same context
// as Run does later, and an error fails the router's start.
type Starter interface {
	Service
	Start(ctx context.Context, host Host) error
}

// Host is the daemon as a service sees it. Any goroutine may call it.
type Host interface {
	// Snapshot returns what is in force. It does not wait.
	Snapshot() *Snapshot
	// Watch returns a channel that holds the latest Snapshot whenever there is a new one.
	Watch() <-chan *Snapshot
	// Update changes the facts, and returns once the router has them. With an error nothing has changed.
	Update(ctx context.Context, change func(*config.Facts)) error
	// Seek puts the scenario where it is at a time since Snapshot.Started, and no sooner than that time.
	Seek(ctx context.Context, position time.Duration) error
	// Report changes what `qrouter status` shows. It does not wait.
	Report(change func(*Status))
	// SetFindings replaces the findings from one source. New ones are logged. It does not wait.
	SetFindings(source string, findings ...Finding)
	// Log never waits for the log's reader.
	Log() *zerolog.Logger
}

// Snapshot is a router's set-up at one moment. It is never changed.
type Snapshot struct {
	// Spec is the file with the scenario's steps and all that is set.
	Spec *config.Spec
	// Router is what the router was given: the Spec with the facts, and with the host's addresses and routes.
	// A rate that auto rate moves makes no new Snapshot.
	Router router.Config
	// Sides has one entry for each of Router.Sides.
	Sides []Side
	// Set is what `qrouter set` has put over the file.
	Set config.Keys
	// UndoTimes has when each key that is set for a time is undone, and NextUndo is the earliest undo of any change, or zero.
	UndoTimes map[string]time.Time
	NextUndo  time.Time
	// Warnings are the Spec's, with those about rules that cannot match at the host's addresses.
	Warnings []string
	// Seed is for the directions that the Spec gives none.
	Seed config.Seed
	// Position is the scenario's time when it was last moved, and Steps is how many of its steps hold.
	Position time.Duration
	Steps    int
	// Created is when the router's clock began. Started is when the scenario's did, and zero before.
	Created, Started time.Time
}

// Side is the WAN or a LAN.
type Side struct {
	Name string
	// WaitingFor is what a real interface lacks, or "".
	WaitingFor string
}

// Replace puts a value in a channel of capacity 1, in place of any that has not been received.
// Only one goroutine at a time may send on that channel.
func Replace[T any](latest chan T, value T) {
	select {
	case <-latest:
	default:
	}
	latest <- value
}

// Signal wakes the receiver of a channel of capacity 1, unless a signal is waiting already.
func Signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// Await runs work that may never return, such as a read from a stalled disk, and gives up
// when ctx is done. The work then goes on by itself, so it must change nothing that others use.
func Await[T any](ctx context.Context, work func() (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	done := make(chan result, 1)
	go func() {
		value, err := work()
		done <- result{value, err}
	}()
	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
		var none T
		return none, context.Cause(ctx)
	}
}
