package persist

import (
	"iter"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"qrouter/internal/service/servicetest"
	"qrouter/internal/statefile"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

type fakeRouter struct {
	mu    sync.Mutex
	flows []nat.Record
}

func (r *fakeRouter) Flows() iter.Seq[nat.Record] {
	return func(yield func(nat.Record) bool) {
		r.mu.Lock()
		defer r.mu.Unlock()
		slices.Values(r.flows)(yield)
	}
}

func (r *fakeRouter) Restore(flows []nat.Record) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flows = append(r.flows, flows...)
	return len(flows)
}

func (*fakeRouter) Stats() router.Stats { return router.Stats{} }

func (r *fakeRouter) open(port uint16) {
	flow := packet.Flow{Proto: packet.UDP, LAN: netip.AddrPortFrom(netip.MustParseAddr("10.0.0.2"), port), Remote: netip.MustParseAddrPort("203.0.113.9:7")}
	r.Restore([]nat.Record{{Flow: flow, WANPort: port, State: nat.Open, Left: time.Hour}})
}

func newHost(t *testing.T, interval string) *servicetest.Host {
	return servicetest.New(t, "state = {file = 'unused', interval = '"+interval+"'}")
}

func wantSaved(t *testing.T, path string, want int) {
	t.Helper()
	if flows, err := statefile.Load(path, time.Now()); err != nil || len(flows) != want {
		t.Errorf("%d flows are saved, want %d: %v", len(flows), want, err)
	}
}

func TestFlowsAreSavedInEachIntervalAndAtTheStopAndRestored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "state")
		first := &fakeRouter{}
		stop := newHost(t, "5s").Start(New(first, path))
		first.open(1)
		servicetest.Pass(5 * time.Second)
		wantSaved(t, path, 1)
		first.open(2)
		if err := stop(); err != nil {
			t.Fatal(err)
		}
		if files, _ := filepath.Glob(path + "*"); len(files) != 1 {
			t.Errorf("a clean stop leaves %v", files)
		}

		second := &fakeRouter{}
		newHost(t, "5s").Start(New(second, path))
		if restored := slices.Collect(second.Flows()); len(restored) != 2 {
			t.Errorf("restored: %+v", restored)
		}
	})
}

func TestAFailedSaveIsAFindingAndIsRetriedWithoutTraffic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := filepath.Join(t.TempDir(), "not mounted")
		r := &fakeRouter{}
		r.open(1)
		host := newHost(t, "1h")
		host.Start(New(r, filepath.Join(dir, "state")))
		if !strings.Contains(host.Findings(), "cannot save the state: ") {
			t.Errorf("findings: %q", host.Findings())
		}
		if err := os.Mkdir(dir, 0o700); err != nil {
			t.Fatal(err)
		}
		servicetest.Pass(5 * time.Second)
		wantSaved(t, filepath.Join(dir, "state"), 1)
		if host.Findings() != "" || !strings.Contains(host.Logged(), "can be saved again") {
			t.Errorf("findings: %q, log: %s", host.Findings(), host.Logged())
		}
	})
}

func TestAStateThatCannotBeReadDoesNotFailTheStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := newHost(t, "5s")
		host.Start(New(&fakeRouter{}, t.TempDir()))
		if !strings.Contains(host.Logged(), "starting without saved flows") {
			t.Error(host.Logged())
		}
	})
}

// stalledDisk finishes no write until the channel is closed.
type stalledDisk <-chan struct{}

func (d stalledDisk) SaveChanges() error { <-d; return nil }
func (d stalledDisk) SaveAll() error     { <-d; return nil }

func TestAStalledDiskIsAFindingAndDoesNotHoldTheStopUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := newHost(t, "5s")
		stop := host.Start(&Service{router: &fakeRouter{}, path: filepath.Join(t.TempDir(), "state"), writer: stalledDisk(t.Context().Done())})
		servicetest.Pass(time.Minute)
		if !strings.Contains(host.Findings(), "has not finished") {
			t.Errorf("findings: %q", host.Findings())
		}
		began := time.Now()
		if err := stop(); err == nil || time.Since(began) != stopTimeout {
			t.Errorf("the stop took %v: %v", time.Since(began), err)
		}
	})
}
