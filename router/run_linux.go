package router

import (
	"context"
	"errors"
	"slices"
	"time"

	"qrouter/internal/linux/poll"
	"qrouter/packet"
)

// readBudget is how many packets one device may deliver before the others get a turn.
// More would help many streams a little, and make the other direction wait.
const readBudget = 32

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

	r.mailbox.attend(poller.Wake)
	defer r.mailbox.attend(nil)

	p := packet.New(packet.MaxLen)
	for {
		poller.Punctual, poller.Alert = r.cfg.Punctual, r.cfg.Punctual || r.cfg.Dedicated
		woken, err := poller.Wait(r.start, r.transmit(time.Since(r.start)))
		if err != nil || woken && ctx.Err() != nil {
			return err
		}
		for i, device := range r.devices {
			for budget := readBudget; budget > 0 && poller.Readable(i); budget-- {
				now := time.Since(r.start) // the packet is there already
				n, offload, err := device.Read(p.Buffer())
				if err != nil {
					return err
				}
				if n == 0 {
					break
				}
				r.receive(p, n, offload, hop(i), now)
				r.batching = r.merges // the first waits for no second
			}
			r.batching = false
			r.flush()
		}
		if woken {
			r.mailbox.attend(poller.Wake)
		}
	}
}
