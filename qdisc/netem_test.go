package qdisc_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

// streamFigures describe a stream at the far end. Times are in milliseconds, and shares in percent.
type streamFigures struct{ mean, deviation, loss, burst, overtaken float64 }

func figuresOf(arrivals []arrival, sent int, interval time.Duration) (f streamFigures) {
	seen := make([]bool, sent)
	highest := 0
	var squares, bursts float64
	for _, a := range arrivals {
		delay := (a.at - time.Duration(a.id)*interval).Seconds() * 1000
		f.mean += delay / float64(len(arrivals))
		squares += delay * delay / float64(len(arrivals))
		if a.id < highest {
			f.overtaken += 100 / float64(sent)
		}
		highest = max(highest, a.id)
		seen[a.id] = true
	}
	f.deviation = math.Sqrt(max(squares-f.mean*f.mean, 0))
	for id := range sent {
		if !seen[id] {
			f.loss += 100 / float64(sent)
		}
		if !seen[id] && (id == 0 || seen[id-1]) {
			bursts++
		}
	}
	f.burst = f.loss / 100 * float64(sent) / max(bursts, 1)
	return f
}

// The figures are those of the kernel's netem, from e2e/guest, or follow from the line.
func TestNetemLinesGiveNetemsFigures(t *testing.T) {
	const n, interval = 60_000, 2 * time.Millisecond
	for line, want := range map[string]streamFigures{
		"delay 100ms 20ms":                           {mean: 100, deviation: 11.55, overtaken: 71},
		"delay 100ms 20ms distribution normal":       {mean: 100, deviation: 20, overtaken: 83.5},
		"delay 100ms 20ms distribution pareto":       {mean: 99.4, deviation: 16.6, overtaken: 53.8},
		"delay 100ms 20ms distribution paretonormal": {mean: 99.8, deviation: 17.1, overtaken: 67.2},
		"delay 10ms 15ms":                            {mean: 10.4, deviation: 8.1, overtaken: 62},
		"loss 10% 25%":                               {loss: 1.75, burst: 1.08},
		"loss gemodel 2% 20%":                        {loss: 9.09, burst: 5},
		"loss state 2% 20% 30% 50% 1%":               {loss: 9.8, burst: 1.9},
		"loss 20% duplicate 20%":                     {loss: 16, burst: 1.19},
		"delay 50ms reorder 25%":                     {mean: 37.5, deviation: 21.65, overtaken: 75},
		"delay 10ms reorder 100% gap 5":              {mean: 8, deviation: 4, overtaken: 80},
		"rate 10mbit 10 48 5":                        {mean: 22 * 53 * 8 / 1e4},
		"delay 1s limit 250":                         {mean: 1000, loss: 50, burst: 250},
		"delay 10ms slot 5ms 20ms":                   {mean: 17, deviation: 4.7},
	} {
		got := figuresOf(cross(t, fmt.Sprintf("netem = '%s seed 1'", line), n, interval), n, interval)
		isNear := func(got, want, tolerance float64) bool { return math.Abs(got-want) <= tolerance*want+0.01 }
		if !isNear(got.mean, want.mean, 0.01) || !isNear(got.deviation, want.deviation, 0.03) ||
			!isNear(got.loss, want.loss, 0.08) || !isNear(got.burst, want.burst, 0.08) || !isNear(got.overtaken, want.overtaken, 0.03) {
			t.Errorf("%s: got %+v, want %+v", line, got, want)
		}
	}
}

func TestJitterThatReordersKeepsItsMean(t *testing.T) {
	const n, interval = 20_000, 500 * time.Microsecond
	for keys, want := range map[string]float64{"": 115, "keep_order = false": 100, "distribution = 'normal'": 100} {
		got := figuresOf(cross(t, "delay = '100ms'\njitter = '20ms'\nseed = 1\n"+keys, n, interval), n, interval)
		if math.Abs(got.mean-want) > 1 {
			t.Errorf("%q: the mean is %.1f ms, want %.0f", keys, got.mean, want)
		}
	}
}

func TestCorrelatedJitterKeepsItsDistribution(t *testing.T) {
	const n, interval = 40_000, time.Second
	arrivals := cross(t, "netem = 'delay 100ms 20ms 80% distribution normal seed 1'", n, interval)
	got := figuresOf(arrivals, n, interval)
	deviationOf := func(a arrival) float64 { return (a.at-time.Duration(a.id)*interval).Seconds()*1000 - got.mean }
	var correlation float64
	for i := range n - 1 {
		correlation += deviationOf(arrivals[i]) * deviationOf(arrivals[i+1]) / n / (got.deviation * got.deviation)
	}
	if math.Abs(got.deviation-20) > 0.6 || math.Abs(correlation-0.8) > 0.02 {
		t.Errorf("the deviation is %.1f ms, and the correlation %.2f", got.deviation, correlation)
	}
}

func TestLossCanBeAnECNMark(t *testing.T) {
	pl := newPipeline(t, "netem = 'loss 100% ecn'", nil)
	pl.Enqueue(testpacket.Spec{}.Packet(), 0)
	pl.Enqueue(testpacket.Spec{ECN: 2}.Packet(), 0)
	stats := pl.Stats(0)[packet.BestEffort]
	if stats.ECNMarks != 1 || stats.Drops[packet.LinkLoss] != 1 || stats.InFlight != 1 {
		t.Errorf("%+v", stats)
	}
}

func inFlow(p *packet.Packet, sourcePort, port uint16) {
	p.Flow = packet.Flow{
		LAN: netip.AddrPortFrom(netip.MustParseAddr("10.0.0.2"), sourcePort), Remote: netip.AddrPortFrom(netip.MustParseAddr("203.0.113.9"), port), Proto: packet.UDP,
	}
}

func TestASeededFlowMeetsTheSameFateWhateverElseCrosses(t *testing.T) {
	const settings = "netem = 'delay 9ms 3ms 50% loss gemodel 5% 30% duplicate 5% corrupt 5% reorder 5% gap 3 seed 7'"
	const n, every = 2000, 4
	run := func(otherPorts int) []arrival {
		ephemeral := uint16(40_000 + rand.IntN(1000))
		arrivals := cross(t, settings, n, time.Millisecond, func(id int, p *packet.Packet) {
			if id%every == 1 {
				inFlow(p, ephemeral, 53)
			} else {
				inFlow(p, 50_000, uint16(100+rand.IntN(otherPorts)))
			}
		})
		return slices.DeleteFunc(arrivals, func(a arrival) bool { return a.id%every != 1 })
	}
	first := run(1)
	if !slices.Equal(first, run(500)) || len(first) == n/every {
		t.Errorf("the other flows have changed this one, of which %d packets arrive", len(first))
	}
}

func TestShortFlowsLoseAsMuchAsLongOnes(t *testing.T) {
	const n = 25_000
	for line, want := range map[string]float64{"loss 20%": 20, "loss gemodel 1% 4%": 20, "loss state 1% 4%": 20, "loss 30% 50%": 100 * qdisc.CorrelatedShare(0.3, 0.5)} {
		arrivals := cross(t, fmt.Sprintf("netem = '%s seed 1'", line), n, time.Millisecond, func(id int, p *packet.Packet) { inFlow(p, uint16(33_000+id), 53) })
		if got := figuresOf(arrivals, n, time.Millisecond).loss; math.Abs(got-want) > 1.5 {
			t.Errorf("%s: flows of one packet lose %.1f%%, want %.0f%%", line, got, want)
		}
	}
}

func TestPacketsLeaveTheLineInTheOrderOfTheirTimes(t *testing.T) {
	arrivals := cross(t, "netem = 'delay 5ms 50ms distribution pareto limit 100000 seed 1'", 20_000, 10*time.Microsecond)
	if len(arrivals) != 20_000 || !slices.IsSortedFunc(arrivals, func(a, b arrival) int { return int(a.at - b.at) }) {
		t.Errorf("%d have arrived, or not in order", len(arrivals))
	}
}
