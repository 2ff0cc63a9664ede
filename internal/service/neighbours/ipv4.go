package neighbours

import (
	"context"
	"maps"
	"net/netip"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/nat"
)

// maxRemembered bounds the addresses that are kept though they are not in the cache.
const maxRemembered = 4096

// ipv4Addresses tells the daemon where devices are, for the forwards to them.
type ipv4Addresses struct {
	published  config.Assignments
	unanswered map[netip.Addr]time.Time
	// hasNews stays false for the many changes that only confirm an entry.
	hasNews bool
	// latest holds the change of the facts that the daemon does not have yet.
	latest chan func(*config.Facts)
}

// retryUpdateAfter is the pause after the daemon has refused a change.
const retryUpdateAfter = time.Second

// deliver waits for the daemon in a goroutine of its own, since the router's packets may be waiting for the next neighbour.
func (a *ipv4Addresses) deliver(ctx context.Context, host service.Host) {
	var change func(*config.Facts)
	var retry <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case change = <-a.latest:
		case <-retry:
		}
		retry = nil
		if host.Update(ctx, change) != nil { // the daemon reports why
			retry = time.After(retryUpdateAfter)
		}
	}
}

func (a *ipv4Addresses) note(n nat.Neighbour) {
	_, wasUnanswered := a.unanswered[n.Addr]
	switch {
	case !n.Addr.Is4():
	case n.MAC != [6]byte{}:
		delete(a.unanswered, n.Addr)
		a.hasNews = a.hasNews || wasUnanswered || a.published[n.Addr].MAC != n.MAC
	default:
		if a.unanswered == nil || len(a.unanswered) == maxRemembered { // those that matter fail again at once
			a.unanswered = map[netip.Addr]time.Time{}
		}
		a.unanswered[n.Addr] = time.Now()
		a.hasNews = true
	}
}

// publish takes nil while the cache is not followed.
func (a *ipv4Addresses) publish(listed map[entry][6]byte) {
	if !a.hasNews {
		return
	}
	current := map[netip.Addr]config.MAC{}
	hasAddress := map[config.MAC]bool{}
	for key, mac := range listed {
		if key.addr.Is4() {
			current[key.addr] = mac
			hasAddress[mac] = true
			delete(a.unanswered, key.addr)
		}
	}
	// Linux removes the entry of a server that is idle, and only a packet to it would bring that back.
	for addr, last := range a.published {
		if _, isTaken := current[addr]; !isTaken && !hasAddress[last.MAC] && listed != nil && len(current) < maxRemembered {
			current[addr] = last.MAC
		}
	}
	next := a.published.Updated(current, time.Now())
	unanswered := maps.Clone(a.unanswered)
	service.Replace(a.latest, func(facts *config.Facts) {
		facts.Neighbours = next
		facts.Unanswered = unanswered
	})
	a.published = next
	a.hasNews = false
}
