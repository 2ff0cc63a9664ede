package router

import (
	"context"
	"errors"
	"slices"
	"time"

	"qrouter/internal/linux/poll"
	"qrouter/packet"
)

// A device's budget is how many packets it may deliver before the other devices are read, as in NAPI.
// It is small, so that the other direction need not wait. It grows only while the router cannot keep
// up, when packets wait anyway: with a large budget a flow's packets come in runs, which GRO merges,
// and the programs at both ends wake less often.
const (
	minBudget = 32
	maxBudget = 1024
)

// Run forwards packets until ctx is done, when it returns nil, or until a
// device cannot be read. It may be called once.
func (r *Router) Run(ctx context.Context) error {
	if len(r.devices) != len(r.stats.Sides) || slices.Contains(r.devices, nil) {
		return errors.New("a router needs at least one side, and one device for each")
	}
	fds := make([]int, len(r.devices))
	for i, device := range r.devices {
		fds[i] = device.Fd()
	}
	poller, err := poll.New(fds)
	if err != nil {
		return err
	}
	defer poller.Close()
	defer context.AfterFunc(ctx, poller.Wake)()

	wake := poller.Wake // made once, since a method value allocates
	runCalls := func() { r.mailbox.runCalls(wake) }
	runCalls()
	defer r.mailbox.runCalls(nil)

	p := packet.New(packet.MaxLen)
	budgets := slices.Repeat([]int{minBudget}, len(r.devices))
	for {
		poller.Punctual = r.cfg.Punctual
		poller.Alert = r.cfg.Punctual || r.cfg.Dedicated
		woken, err := poller.Wait(r.start, r.transmit(time.Since(r.start)))
		if err != nil || woken && ctx.Err() != nil {
			return err
		}
		for i, budget := range budgets {
			budgets[i] = minBudget
			if poller.Readable(i) {
				budgets[i], err = r.readDevice(hop(i), budget, p, runCalls)
				if err != nil {
					return err
				}
				r.signalTraffic()
			}
		}
		if woken {
			runCalls()
		}
	}
}

// Traffic returns a channel that holds a signal if Run has read packets since the last one was
// received. With it, one goroutine can watch the counters without waking an idle router.
func (r *Router) Traffic() <-chan struct{} { return r.traffic }

func (r *Router) signalTraffic() {
	select {
	case r.traffic <- struct{}{}:
	default:
	}
}

// readDevice forwards up to budget packets from a device, each read into p, and returns its next
// budget. Only other devices wait for a large budget: timers and calls are served after each batch.
func (r *Router) readDevice(from hop, budget int, p *packet.Packet, runCalls func()) (next int, err error) {
	for taken := 0; taken < budget; taken += minBudget {
		if taken > 0 {
			runCalls()
			r.transmit(time.Since(r.start))
		}
		emptied, err := r.readBatch(from, p)
		if emptied {
			return minBudget, err
		}
	}
	return min(2*budget, maxBudget), nil
}

func (r *Router) readBatch(from hop, p *packet.Packet) (emptied bool, err error) {
	for range minBudget {
		now := time.Since(r.start) // taken before the read, since the packet has already arrived
		n, offload, failure := r.devices[from].Read(p.Buffer())
		if n == 0 || failure != nil {
			emptied = true
			err = failure
			break
		}
		r.receive(p, n, offload, from, now)
		r.batching = r.coalesces // the first packet is written at once, to keep latency low
		r.batch.isOpen = true
	}
	r.batching = false
	r.flush()
	r.closeBatch()
	return emptied, err
}
