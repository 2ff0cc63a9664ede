package daemon

import (
	"context"
	"time"

	"qrouter/internal/service"
)

// trafficPause keeps a busy router from waking the services for each batch of packets.
const trafficPause = 250 * time.Millisecond

// trafficSignals passes the router's one signal of traffic on to several services.
type trafficSignals struct {
	from <-chan struct{}
	to   []chan struct{}
}

// subscribe has to come before Run.
func (t *trafficSignals) subscribe() <-chan struct{} {
	signal := make(chan struct{}, 1)
	t.to = append(t.to, signal)
	return signal
}

// Run implements service.Service.
func (t *trafficSignals) Run(ctx context.Context, _ service.Host) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-t.from:
		}
		for _, signal := range t.to {
			service.Signal(signal)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(trafficPause):
		}
	}
}
