// Package sidecar ends a `qrouter shape` that shares another container's network, once its interface is gone.
//
// That container gets a new network namespace at each start. Only the engine can move the
// sidecar there, and does so when it restarts it.
package sidecar

import (
	"context"
	"fmt"
	"time"

	"qrouter/internal/attach/machine"
	"qrouter/internal/service"
)

// timeout gives the other container time to be back before this one starts again.
const timeout = 2 * time.Second

// Service fails, and so stops the router, when the interface has been missing for a while.
type Service struct{}

// Run implements service.Service.
func (Service) Run(ctx context.Context, host service.Host) error {
	changes := host.Watch()
	var expired <-chan time.Time
	for {
		side := host.Snapshot().Sides[0]
		if side.WaitingFor != machine.MissingInterface {
			expired = nil
		} else if expired == nil {
			expired = time.After(timeout)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-changes:
		case <-expired:
			return fmt.Errorf("%s is gone: start this container again, as `restart: unless-stopped` does", side.Name)
		}
	}
}
