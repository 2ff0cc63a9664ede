//go:build guest

package guest

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
	"qrouter/internal/papers/traffic"
	"qrouter/packet"
	"qrouter/qdisc"
)

const (
	goodput    = "Mbit/s"
	ofPossible = "%-of-possible"
	added      = "ms-added"
	resent     = "resent"
	share      = "%-share"

	port = 5201
)

var (
	directions = []struct {
		suffix string
		via    traffic.Via
	}{{"-up", traffic.Via{}}, {"-down", traffic.Via{Download: true}}}

	slowLink = link{up: 2 * qdisc.Mbit, down: 8 * qdisc.Mbit, rtt: 20 * time.Millisecond}

	// It covers BBR's cycle, which drains the queue once in ten seconds.
	usual = traffic.Schedule{WarmUp: 3 * time.Second, Measure: 10 * time.Second}
	long  = traffic.Schedule{WarmUp: 3 * time.Second, Measure: 20 * time.Second}

	nearCAKE = []check{
		{goodput, timesCAKE, target.AtLeast(0.98).Noise(0.005)},
		{added, beyondCAKE, target.AtMost(1).Noise(0.3)},
	}
	goodputOfCAKE   = check{goodput, timesCAKE, target.AtLeast(1).Noise(0.01)}
	noWorseThanCAKE = []check{
		goodputOfCAKE,
		{added, beyondCAKE, target.AtMost(0).Noise(0.5)},
	}
)

func fullGoodputWithin(mostAdded time.Duration) []check {
	return []check{
		{ofPossible, asItIs, target.AtLeast(95).Noise(0.5)},
		{added, asItIs, target.AtMost(milliseconds(mostAdded)).Noise(0.3)},
	}
}

func tenMbit(rtt time.Duration) link {
	return link{up: 10 * qdisc.Mbit, down: 10 * qdisc.Mbit, rtt: rtt}
}

// The emulated processor is a sixth busy at 10 Mbit/s, so faster lines are left to e2e/bench.
func BenchmarkBesideCAKE(b *testing.B) {
	rows := []row{{"ping", slowLink, pingUnderLoad, []check{
		{added, beyondCAKE, target.AtMost(1).Noise(0.5)},
		{added + "-p99", beyondCAKE, target.AtMost(0).Noise(0.5)},
		{goodput + "-up", timesCAKE, target.AtLeast(1).Noise(0.03)},
		{goodput + "-down", timesCAKE, target.AtLeast(1).Noise(0.03)},
	}}}
	for _, d := range directions {
		rows = append(rows, rowsOneWay(d.suffix, d.via)...)
	}
	for _, r := range rows {
		b.Run(r.name, r.run)
	}
}

// These take so long that they run only if a pattern selects them.
func BenchmarkBesideCAKEOnOtherPaths(b *testing.B) {
	for _, d := range directions {
		bbr := traffic.TCP{Port: port, Connections: 1, Via: d.via, Congestion: traffic.BBR}
		near, far := tenMbit(5*time.Millisecond), tenMbit(100*time.Millisecond)
		b.Run("bbr-5ms"+d.suffix, row{"bbr-5ms" + d.suffix, near, alone(usual, bbr), noWorseThanCAKE}.run)
		for _, r := range []row{
			{name: "quic-5ms", link: near, measure: overQUIC(usual, d.via, true)},
			{name: "quic-no-ecn-5ms", link: near, measure: overQUIC(usual, d.via, false)},
			{name: "bbr-100ms", link: far, measure: alone(long, bbr)},
			{name: "quic-100ms", link: far, measure: overQUIC(long, d.via, true)},
			{name: "quic-no-ecn-100ms", link: far, measure: overQUIC(long, d.via, false)},
		} {
			r.name += d.suffix
			r.checks = []check{goodputOfCAKE}
			b.Run(r.name, r.runKnownToWaitLonger)
		}
	}
}

func rowsOneWay(suffix string, via traffic.Via) []row {
	const ms = time.Millisecond
	cubic := func(n int) traffic.TCP { return traffic.TCP{Port: port, Connections: n, Via: via} }
	bbr := func(n int) traffic.TCP {
		return traffic.TCP{Port: port, Connections: n, Via: via, Congestion: traffic.BBR}
	}
	masqueraded := tenMbit(20 * ms)
	masqueraded.masquerade = true
	rows := []row{
		{"one", tenMbit(20 * ms), alone(usual, cubic(1)), nearCAKE},
		{"four", tenMbit(20 * ms), alone(usual, cubic(4)), nearCAKE},
		{"classes", tenMbit(20 * ms), oneInEachClass(via), []check{{added, asItIs, target.AtMost(15).Noise(0.3)}}},
		{"ecn", tenMbit(20 * ms), alone(usual, traffic.TCP{Port: port, Connections: 4, Via: via, ECN: true}), []check{{resent, asItIs, target.AtMost(0)}}},
		{"cs1", tenMbit(20 * ms), besideCS1(via), []check{{ofPossible, asItIs, target.AtLeast(88).Noise(0.5)}}},
		{"5ms", tenMbit(5 * ms), alone(usual, cubic(1)), fullGoodputWithin(5 * ms)},
		{"100ms", tenMbit(100 * ms), alone(long, cubic(1)), fullGoodputWithin(12 * ms)},
		{"bbr-one", tenMbit(20 * ms), alone(usual, bbr(1)), noWorseThanCAKE},
		{"bbr-four", tenMbit(20 * ms), alone(usual, bbr(4)), noWorseThanCAKE},
		{"quic", tenMbit(20 * ms), overQUIC(usual, via, true), noWorseThanCAKE},
		{"quic-no-ecn", tenMbit(20 * ms), overQUIC(usual, via, false), noWorseThanCAKE},
		{"devices", slowLink, besideEight(long, via), []check{{"lesser-" + share, timesCAKE, target.AtLeast(1).Noise(0.03)}}},
		{"masquerade", masqueraded, besideEight(usual, via), []check{{share, asItIs, target.AtLeast(45).Noise(0.5)}}},
	}
	for i := range rows {
		rows[i].name += suffix
	}
	return rows
}

func alone(schedule traffic.Schedule, flows traffic.TCP) func(*line) figures {
	return func(l *line) figures {
		r := l.send(schedule, flows)()[0]
		if r.ECN != flows.ECN {
			l.Client.T.Fatalf("ECN is %v, want %v", r.ECN, flows.ECN)
		}
		return figures{{goodput, mbits(r)}, {ofPossible, l.ofPossible(r, flows.Via)}, {added, l.added(r)}, {resent, float64(r.Resent)}}
	}
}

// oneInEachClass gives the latency of each flow, and that of the worst.
func oneInEachClass(via traffic.Via) func(*line) figures {
	codes := []packet.DSCP{0, 10, 18, 34}
	var flows []traffic.Source
	for _, via.DSCP = range codes {
		flows = append(flows, traffic.TCP{Port: port + uint16(via.DSCP), Connections: 1, Via: via})
	}
	return func(l *line) figures {
		var each figures
		var total, worst float64
		for i, r := range l.send(usual, flows...)() {
			each = append(each, figure{fmt.Sprint("ms-in-DSCP-", int(codes[i])), l.added(r)})
			total += mbits(r)
			worst = max(worst, l.added(r))
		}
		return slices.Concat(figures{{goodput, total}, {added, worst}}, each)
	}
}

func besideCS1(via traffic.Via) func(*line) figures {
	marked := traffic.Via{Download: via.Download, DSCP: 8}
	return func(l *line) figures {
		r := l.send(usual, traffic.TCP{Port: port, Connections: 1, Via: via}, traffic.TCP{Port: port + 1, Connections: 4, Via: marked})()
		return figures{{ofPossible, l.ofPossible(r[0], via)}, {added, l.added(r[0])}, {"%-for-CS1", l.ofPossible(r[1], via)}}
	}
}

// besideEight gives the share of one flow beside another device's eight.
func besideEight(schedule traffic.Schedule, via traffic.Via) func(*line) figures {
	return func(l *line) figures {
		eight := l.secondDevice().Send(rig.NeighbourIP, l.Server, rig.ServerIP, schedule, traffic.TCP{Port: port + 1, Connections: 8, Via: via})
		one := mbits(l.send(schedule, traffic.TCP{Port: port, Connections: 1, Via: via})()[0])
		total := one + mbits(eight()[0])
		percent := 100 * one / total
		return figures{{goodput, total}, {share, percent}, {"lesser-" + share, min(percent, 100-percent)}}
	}
}

// pingUnderLoad pings beside four flows each way.
func pingUnderLoad(l *line) figures {
	const pings = 300
	idle := rig.Median(l.Client.Ping("-i 0.05 -c 20 " + rig.ServerIP))
	wait := l.send(long, traffic.TCP{Port: port, Connections: 4}, traffic.TCP{Port: port + 1, Connections: 4, Via: traffic.Via{Download: true}})
	time.Sleep(long.WarmUp)
	times := l.Client.Ping(fmt.Sprintf("-i 0.05 -c %d %s", pings, rig.ServerIP))
	load := wait()
	return figures{
		{added, milliseconds(rig.Median(times) - idle)},
		{added + "-p99", milliseconds(times[len(times)*99/100] - idle)},
		{"pings-lost", float64(pings - len(times))},
		{goodput + "-up", mbits(load[0])},
		{goodput + "-down", mbits(load[1])},
	}
}
