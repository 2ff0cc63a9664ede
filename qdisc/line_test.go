package qdisc_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

// arrival is a packet at the far end.
type arrival struct {
	id     int
	at     time.Duration
	intact bool
}

// cross sends n packets of 1000 bytes at an interval, and returns those that arrive.
func cross(t *testing.T, settings string, n int, interval time.Duration, changes ...func(id int, p *packet.Packet)) (arrivals []arrival) {
	t.Helper()
	pl := newPipeline(t, settings, rand.New(rand.NewPCG(rand.Uint64(), 0)))
	splitter := packet.Splitter{Pool: packet.NewPool(1500)}
	note := func(p *packet.Packet, at time.Duration) {
		p.FinishChecksum()
		arrivals = append(arrivals, arrival{int(binary.BigEndian.Uint16(p.Bytes()[4:])), at, testpacket.Verify(p.Bytes()) == nil})
		p.Release()
	}
	template := testpacket.Spec{Len: 1000, Partial: true}.Packet()
	for id := range n {
		now := time.Duration(id) * interval
		drainUntil(pl, now, note)
		template.SetID(uint16(id))
		p := splitter.Segment(template, 0)
		for _, change := range changes {
			change(id, p)
		}
		pl.Enqueue(p, now)
	}
	drainUntil(pl, math.MaxInt64, note)
	s := pl.Stats(1000 * time.Hour)[packet.BestEffort]
	if s.Offered.Packets+s.Duplicated != uint64(len(arrivals))+s.Drops.Total() || s.InFlight != 0 {
		t.Errorf("%d arrived, but %+v", len(arrivals), s)
	}
	return arrivals
}

func TestTheLineHoldsRateTimesDelay(t *testing.T) {
	const n, interval = 60_000, 8 * time.Microsecond
	arrivals := cross(t, "rate = '1gbit'\ndelay = '2s'", n, interval)
	if len(arrivals) != n {
		t.Fatalf("%d of %d arrived", len(arrivals), n)
	}
	for id, a := range arrivals {
		if a.id != id || a.at != time.Duration(id)*interval+2*time.Second {
			t.Fatalf("packet %d: %+v", id, a)
		}
	}
}

func TestJitterIsEvenAndKeepsTheOrder(t *testing.T) {
	const settings = "delay = '20ms'\njitter = '5ms'\nseed = 1"
	var delays []time.Duration
	for _, a := range cross(t, settings, 10_000, time.Second) {
		delays = append(delays, a.at-time.Duration(a.id)*time.Second)
	}
	slices.Sort(delays)
	for i, want := range map[int]time.Duration{0: 15e6, 2500: 17.5e6, 5000: 20e6, 9999: 25e6} {
		if (delays[i] - want).Abs() > 200*time.Microsecond {
			t.Errorf("delay %d of 10000 is %v, want %v", i, delays[i], want)
		}
	}
	if !slices.IsSortedFunc(cross(t, settings, 10_000, 100*time.Microsecond), func(a, b arrival) int { return a.id - b.id }) {
		t.Error("packets overtook each other")
	}
}

func TestImpairmentsHappenAsOftenAsSet(t *testing.T) {
	const n = 40_000
	for _, c := range []struct {
		settings                                 string
		lost, burst, late, duplicated, corrupted float64
	}{
		{settings: "loss = '10%'", lost: 0.1, burst: 1 / 0.9},
		{settings: "burst_start = '2%'\nburst_end = '18%'", lost: 0.1, burst: 1 / 0.18},
		{settings: "burst_start = '5%'\nburst_end = '20%'\nburst_loss = '50%'\nloss = '5%'", lost: 0.2*0.5 + 0.8*0.05},
		{settings: "reorder = '5%'", late: 0.05},
		{settings: "duplicate = '5%'", duplicated: 0.05},
		{settings: "corrupt = '5%'", corrupted: 0.05},
	} {
		var seen [n]bool
		var lost, bursts, late, duplicated, corrupted float64
		highest := 0
		for _, a := range cross(t, c.settings+"\nseed = 1", n, time.Millisecond) {
			if seen[a.id] {
				duplicated++
			}
			if a.id < highest {
				late++
			}
			if !a.intact {
				corrupted++
			}
			seen[a.id] = true
			highest = max(highest, a.id)
		}
		for id := range n {
			if !seen[id] {
				lost++
				if id == 0 || seen[id-1] {
					bursts++
				}
			}
		}
		got := []float64{lost / n, late / n, duplicated / n, corrupted / n}
		want := []float64{c.lost, c.late, c.duplicated, c.corrupted}
		if c.burst != 0 {
			got = append(got, lost/bursts)
			want = append(want, c.burst)
		}
		if !slices.EqualFunc(got, want, func(g, w float64) bool { return math.Abs(g-w) <= 0.12*w }) {
			t.Errorf("%q: %.3f, want %.3f", c.settings, got, want)
		}
	}
}

func TestASeedRepeatsARun(t *testing.T) {
	run := func(seed string) []arrival {
		return cross(t, "delay = '9ms'\njitter = '3ms'\nloss = '9%'\ncorrupt = '9%'\n"+seed, 500, time.Millisecond)
	}
	if !slices.Equal(run("seed = 0"), run("seed = 0")) || slices.Equal(run("seed = 0"), run("seed = 1")) || slices.Equal(run(""), run("")) {
		t.Error("runs are not the same exactly when their seed is")
	}
}

func TestExtraDelayHoldsUpNoOtherFlow(t *testing.T) {
	extra := func(id int) time.Duration { return time.Duration(id%3) * 20 * time.Millisecond }
	for _, a := range cross(t, "delay = '5ms'", 300, time.Millisecond, func(id int, p *packet.Packet) { p.ExtraDelay = extra(id) }) {
		want := time.Duration(a.id+5)*time.Millisecond + extra(a.id)
		if a.at != want {
			t.Fatalf("packet %d arrived at %v, want %v", a.id, a.at, want)
		}
	}
}

func TestATraceSendsAtItsMomentsAndRepeats(t *testing.T) {
	path := filepath.Join(t.TempDir(), "trace")
	if err := os.WriteFile(path, []byte("2\n2\n5\n10\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	for interval, want := range map[time.Duration][]time.Duration{
		0:                     {2, 2, 2, 5, 10, 10, 12, 12}, // 1000 bytes each, from slots of 1500
		3 * time.Millisecond:  {2, 5, 10, 12, 12, 15, 20, 22},
		35 * time.Millisecond: {2, 35, 70, 105, 140, 175, 210, 245},
	} {
		var got []time.Duration
		for _, a := range cross(t, fmt.Sprintf("trace = %q", path), len(want), interval) {
			got = append(got, a.at/time.Millisecond)
		}
		if !slices.Equal(got, want) {
			t.Errorf("a packet every %v: they leave at %d ms, want %d", interval, got, want)
		}
	}
}
