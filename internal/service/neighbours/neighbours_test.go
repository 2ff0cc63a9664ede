package neighbours

import (
	"context"
	"maps"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"golang.org/x/sys/unix"

	"qrouter/internal/service/servicetest"
	"qrouter/nat"
)

// fake is both the cache and the router.
type fake struct {
	mu       sync.Mutex
	entries  []nat.Neighbour
	failure  error
	watching context.Context
	changed  func(nat.Neighbour)
	outdated func()
	known    map[netip.Addr]byte
}

const lan, otherLink = 1, 2

var first, second = netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("fd00::2")

func onLAN(addr netip.Addr, mac byte) nat.Neighbour {
	return nat.Neighbour{Addr: addr, Link: lan, MAC: [6]byte{mac}}
}

func (f *fake) watch(ctx context.Context, changed func(nat.Neighbour), outdated func()) error {
	f.watching = ctx
	f.changed = changed
	f.outdated = outdated
	return nil
}

func (f *fake) list(string) ([]nat.Neighbour, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.entries, f.failure
}

func (f *fake) set(failure error, entries ...nat.Neighbour) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.entries = entries
	f.failure = failure
}

func (f *fake) isOnLAN(n nat.Neighbour) bool { return n.Link == lan }

func (f *fake) SetNeighbours(changes []nat.Neighbour) {
	for _, n := range changes {
		f.known[n.Addr] = n.MAC[0]
	}
	maps.DeleteFunc(f.known, func(_ netip.Addr, mac byte) bool { return mac == 0 })
}

func (f *fake) Unresolved() <-chan netip.Addr { return nil }

func (f *fake) resolve(netip.Addr) bool { return false }

func (f *fake) ForgetDevices() { clear(f.known) }

func TestTheRouterFollowsTheCacheAndTheSetting(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		type macs = map[netip.Addr]byte
		f := &fake{entries: []nat.Neighbour{onLAN(first, 1)}, known: macs{}}
		host := servicetest.New(t, "")
		host.Start(newService(f, f))
		want := func(when string, known macs) {
			t.Helper()
			servicetest.Pass(retryAfter)
			if !maps.Equal(f.known, known) {
				t.Errorf("%s the router has %v", when, f.known)
			}
		}
		want("at the start", macs{first: 1})
		f.changed(onLAN(second, 1))
		f.changed(nat.Neighbour{Addr: first, Link: otherLink, MAC: [6]byte{9}})
		want("after two changes", macs{first: 1, second: 1})
		f.changed(onLAN(first, 0))
		want("after a removal", macs{second: 1})

		f.set(unix.EPERM)
		f.outdated()
		want("after a failure", macs{second: 1})
		if !strings.Contains(host.Findings(), "neighbour cache") {
			t.Errorf("the findings are %q", host.Findings())
		}
		f.set(nil, onLAN(first, 2))
		want("after lost changes", macs{first: 2})
		if host.Findings() != "" {
			t.Errorf("the finding stays: %s", host.Findings())
		}

		host.Configure("hosts.identify = 'address'")
		synctest.Wait()
		f.changed(onLAN(second, 1))
		want("by address", macs{})
		if f.watching.Err() == nil {
			t.Error("the cache is still watched")
		}
		host.Configure("")
		want("by device again", macs{first: 2})
	})
}
