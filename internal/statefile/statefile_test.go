package statefile

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

var saved = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)

// flows is what testdata/version1.state holds.
var flows = []nat.Record{
	{
		Flow:    packet.Flow{Proto: packet.TCP, LAN: netip.MustParseAddrPort("10.0.0.2:4000"), Remote: netip.MustParseAddrPort("203.0.113.9:443")},
		WANPort: 50000, State: nat.Established, Age: time.Minute, Left: time.Hour, DSCP: 46, Class: packet.EF, Bytes: [2]uint64{1, 2},
	},
	{
		Flow:  packet.Flow{Proto: 50, LAN: netip.MustParseAddrPort("[fd00::2]:0"), Remote: netip.MustParseAddrPort("[2001:db8::9]:0")},
		State: nat.Open, Left: time.Minute, OpenedBy: packet.Download, Class: packet.BestEffort,
	},
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	raw, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return raw
}

func TestVersion1IsWrittenAndRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	if err := Save(path, slices.Values(flows), saved); err != nil || !bytes.Equal(read(t, path), read(t, "testdata/version1.state")) {
		t.Fatalf("%v:\n%s", err, read(t, path))
	}
	if got, err := Load(path, saved.Add(-time.Hour)); err != nil || !slices.Equal(got, flows) {
		t.Errorf("%+v: %v", got, err)
	}
	if got, _ := Load(path, saved.Add(10*time.Second)); got[0].Left != time.Hour-10*time.Second || got[0].Age != 70*time.Second {
		t.Errorf("ten seconds later: %+v", got[0])
	}
}

func TestAnyDamageIsNoticedAndNothingIsLost(t *testing.T) {
	whole := read(t, "testdata/version1.state")
	damaged := [][]byte{bytes.Replace(whole, []byte(`"version":1`), []byte(`"version":2`), 1), bytes.Replace(whole, []byte("50000"), []byte("50001"), 1)}
	for n := 0; n < len(whole)-1; n += 7 {
		damaged = append(damaged, whole[:n])
	}
	for _, contents := range damaged {
		path := filepath.Join(t.TempDir(), "state")
		if err := os.WriteFile(path, contents, 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := Load(path, saved)
		if aside, _ := filepath.Glob(path + "*"); got != nil || !errors.Is(err, ErrSetAside) || aside[0] == path || !bytes.Equal(read(t, aside[0]), contents) {
			t.Fatalf("%q: %v, %v", contents, got, err)
		}
	}
}

// testdata/dee2792.state was written by that commit, with TCP, UDP, ICMP, IPv6 and a forwarded flow.
func TestAReleasedStateFileOpensWhole(t *testing.T) {
	got, err := Load("testdata/dee2792.state", saved)
	if err != nil || len(got) != 5 {
		t.Fatalf("%+v: %v", got, err)
	}
	if f := got[0]; f.Proto != packet.UDP || f.LAN.Port() != 4000 || f.WANPort != 4000 || f.Bytes != [2]uint64{29, 45} || f.Left < 290*time.Second {
		t.Errorf("%+v", f)
	}
	if f := got[3]; f.Proto != packet.TCP || f.WANPort != 8080 || f.OpenedBy != packet.Download {
		t.Errorf("%+v", f)
	}
}
