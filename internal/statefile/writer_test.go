package statefile

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

const interval, timeout = 5 * time.Second, time.Minute

// table is a flow table in which each flow expires a minute after its last packet.
type table struct {
	lastPacket map[uint16]time.Time // by LAN port
	wanPorts   map[uint16]uint16
}

func newTable() *table { return &table{map[uint16]time.Time{}, map[uint16]uint16{}} }

func (tb *table) flows(yield func(nat.Record) bool) {
	maps.DeleteFunc(tb.lastPacket, func(_ uint16, last time.Time) bool { return time.Since(last) >= timeout })
	for port, last := range tb.lastPacket {
		flow := packet.Flow{Proto: packet.UDP, LAN: netip.AddrPortFrom(netip.MustParseAddr("10.0.0.2"), port), Remote: netip.MustParseAddrPort("203.0.113.9:7")}
		if !yield(nat.Record{Flow: flow, WANPort: cmp.Or(tb.wanPorts[port], port), State: nat.Open, Idle: time.Since(last), Left: timeout - time.Since(last)}) {
			return
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func load(t *testing.T, path string, now time.Time) map[packet.Flow]nat.Record {
	t.Helper()
	records, err := Load(path, now)
	must(t, err)
	byFlow := map[packet.Flow]nat.Record{}
	for _, r := range records {
		byFlow[r.Flow] = r
	}
	return byFlow
}

func size(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

func TestACrashAfterAnySaveRestoresTheTable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(1, 2))
		path := filepath.Join(t.TempDir(), "state")
		tb := newTable()
		w := NewWriter(path, tb.flows)
		var largest int64
		for range 100 {
			for range 50 {
				port := uint16(1 + rng.IntN(300))
				switch rng.IntN(10) {
				case 0:
					delete(tb.lastPacket, port)
				case 1:
					tb.wanPorts[port] = uint16(1 + rng.IntN(60_000))
				default:
					tb.lastPacket[port] = time.Now()
				}
				time.Sleep(interval / 50)
			}
			must(t, w.SaveChanges())
			largest = max(largest, size(path+changesSuffix))

			restored := load(t, path, time.Now())
			for want := range tb.flows {
				got := restored[want.Flow]
				delete(restored, want.Flow)
				if want.Left > tolerance && (got.WANPort != want.WANPort || got.Left < want.Left-tolerance || got.Left > timeout+timeout/4) {
					t.Fatalf("got %+v\nwant %+v", got, want)
				}
			}
			for _, ended := range restored {
				if ended.Left > tolerance {
					t.Fatalf("a flow that has ended is back: %+v", ended)
				}
			}
		}
		if largest == 0 || largest > 500_000 {
			t.Errorf("the changes grew to %d bytes", largest)
		}
	})
}

func TestIdleFlowsAreWrittenOnceAndABusyOneSeldom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "state")
		tb := newTable()
		w := NewWriter(path, tb.flows)
		must(t, w.SaveChanges())
		state := read(t, path)
		for port := range uint16(5000) {
			tb.lastPacket[1+port] = time.Now()
		}
		must(t, w.SaveChanges())
		once := size(path + changesSuffix)
		for range 4 {
			time.Sleep(interval)
			must(t, w.SaveChanges())
		}
		if size(path+changesSuffix) != once {
			t.Errorf("%d bytes were written for idle flows", size(path+changesSuffix)-once)
		}
		for range 7 {
			time.Sleep(interval)
			tb.lastPacket[1] = time.Now()
			must(t, w.SaveChanges())
		}
		if blocks := len(splitBlocks(read(t, path+changesSuffix))) - 1; blocks > 2 || size(path+changesSuffix) > once+1000 || !bytes.Equal(state, read(t, path)) {
			t.Errorf("%d bytes in %d blocks were written for one flow", size(path+changesSuffix)-once, blocks)
		}
	})
}

func TestChangesThatAreCutShortOrStaleDoNoHarm(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	tb := newTable()
	w := NewWriter(path, tb.flows)
	for port := range uint16(3) {
		tb.lastPacket[1+port] = time.Now()
		must(t, w.SaveChanges())
	}
	whole := read(t, path+changesSuffix)
	firstEnd := len(splitBlocks(whole)[0])
	for n := 0; n < len(whole)-1; n += 7 {
		must(t, os.WriteFile(path+changesSuffix, whole[:n], 0o600))
		want := 1
		if n >= firstEnd {
			want = 2
		}
		if got := len(load(t, path, time.Now())); got != want {
			t.Fatalf("with %d bytes of the changes: %d flows", n, got)
		}
	}

	clear(tb.lastPacket)
	must(t, w.SaveAll())
	must(t, os.WriteFile(path+changesSuffix, whole, 0o600))
	if got := load(t, path, time.Now()); len(got) != 0 {
		t.Errorf("the changes of an earlier state file brought back %v", got)
	}
}

func TestAFailedSaveAndASteppedClockAreMadeGoodByTheNextSave(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	tb := newTable()
	w := NewWriter(path, tb.flows)
	must(t, w.SaveChanges())
	must(t, os.MkdirAll(path+changesSuffix+"/in the way", 0o700))
	tb.lastPacket[1] = time.Now()
	if w.SaveChanges() == nil {
		t.Fatal("the changes were written to a directory")
	}
	must(t, os.RemoveAll(path+changesSuffix))
	must(t, w.SaveChanges())
	if got := load(t, path, time.Now()); len(got) != 1 {
		t.Errorf("after a failure: %v", got)
	}

	w.wallClock = func() time.Time { return time.Now().AddDate(50, 0, 0).Round(0) }
	must(t, w.SaveChanges())
	if got := load(t, path, w.wallClock()); len(got) != 1 {
		t.Errorf("after the clock was set: %v", got)
	}
}

func TestAFileThatIsRemovedIsWrittenAgain(t *testing.T) {
	for _, suffix := range []string{"", changesSuffix} {
		path := filepath.Join(t.TempDir(), "state")
		tb := newTable()
		w := NewWriter(path, tb.flows)
		must(t, w.SaveChanges())
		tb.lastPacket[1] = time.Now()
		must(t, w.SaveChanges())
		must(t, os.Remove(path+suffix))
		must(t, w.SaveChanges())
		if got := load(t, path, time.Now()); len(got) != 1 {
			t.Errorf("without state%s: %v", suffix, got)
		}
	}
}

func TestDamagedChangesAreSetAsideAndTheRestIsUsed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	tb := newTable()
	w := NewWriter(path, tb.flows)
	for port := range uint16(3) {
		tb.lastPacket[1+port] = time.Now()
		must(t, w.SaveChanges())
	}
	must(t, os.WriteFile(path+changesSuffix, bytes.Replace(read(t, path+changesSuffix), []byte("udp"), []byte("tcp"), 1), 0o600))
	if got, err := Load(path, time.Now()); len(got) != 2 || !errors.Is(err, ErrSetAside) {
		t.Errorf("%d flows: %v", len(got), err)
	}
}

func TestOnlyARegularFileIsReplaced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "fifo")
	must(t, syscall.Mkfifo(path, 0o600))
	saveErr := NewWriter(path, newTable().flows).SaveAll()
	info, err := os.Stat(path)
	must(t, err)
	if saveErr == nil || Check(path) == nil || info.Mode().IsRegular() {
		t.Errorf("it has become %v: %v", info.Mode(), saveErr)
	}
}
