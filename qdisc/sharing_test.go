package qdisc_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

// stream is a host's packets of one class at an even rate, in Mbit/s, and what came of them.
type stream struct {
	host    int
	class   packet.Class
	mbits   float64
	granted bool
	from    time.Duration

	sent, notRed float64 // in Mbit/s
	drops        int
	longestWait  time.Duration
}

// share runs the streams on 20 Mbit/s for 4 s, and counts what comes in the last 2.
func share(t *testing.T, settings string, streams ...*stream) *qdisc.Pipeline {
	t.Helper()
	return run(newPipeline(t, "rate = '20mbit'\n"+settings, rand.New(rand.NewPCG(1, 1))), streams...)
}

func run(pl *qdisc.Pipeline, streams ...*stream) *qdisc.Pipeline {
	const warmUp, end, mbitsEach = 2 * time.Second, 4 * time.Second, 1250 * 8 / 2e6
	rng := rand.New(rand.NewPCG(2, 2))
	splitter := packet.Splitter{Pool: packet.NewPool(1500)}
	templates := make([]*packet.Packet, len(streams))
	next := make([]time.Duration, len(streams))
	arrived := map[*packet.Packet]time.Duration{}
	for i, s := range streams {
		templates[i] = testpacket.Spec{Src: fmt.Sprintf("10.0.0.%d:%d", 2+s.host, i), DSCP: dscpOf[s.class], Len: 1250}.Packet()
		next[i] = s.from
		templates[i].Granted = s.granted
	}
	ended := func(p *packet.Packet, count func(*stream)) {
		s := streams[p.Flow.LAN.Port()]
		if arrived[p] >= warmUp {
			count(s)
			if p.Colour() != packet.Red {
				s.notRed += mbitsEach
			}
		}
	}
	pl.WatchDrops(func(p *packet.Packet, _ packet.Cause) { ended(p, func(s *stream) { s.drops++ }) })
	for now := time.Duration(0); now < end; now += 50 * time.Microsecond {
		drainUntil(pl, now, func(p *packet.Packet, at time.Duration) {
			if at >= warmUp {
				streams[p.Flow.LAN.Port()].sent += mbitsEach
			}
			ended(p, func(s *stream) { s.longestWait = max(s.longestWait, at-arrived[p]) })
			p.Release()
		})
		for i, s := range streams {
			for ; next[i] <= now; next[i] += time.Duration((0.9 + rng.Float64()/5) * float64(10*time.Millisecond) / s.mbits) {
				p := splitter.Segment(templates[i], 0)
				arrived[p] = now
				pl.Enqueue(p, now)
			}
		}
	}
	return pl
}

func wantMbits(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if math.Abs(got-want) > tolerance {
		t.Errorf("%s: %.2f Mbit/s, want %v", what, got, want)
	}
}

func TestAHostsOwnMarksCannotTakeTheLink(t *testing.T) {
	for hostShare := qdisc.ClassSet(1); hostShare < 1<<packet.NumClasses; hostShare++ {
		// Every choice of classes, beside a neighbour in one of three.
		other := &stream{host: 1, class: []packet.Class{packet.BestEffort, packet.AF1, packet.BestEffort, packet.EF}[hostShare%5%4], mbits: 20}
		streams := []*stream{other}
		for class := range packet.NumClasses {
			if hostShare.Has(class) {
				streams = append(streams, &stream{class: class, mbits: 16})
			}
		}
		share(t, "", streams...)
		total := 0.0
		for _, s := range streams {
			total += s.sent
		}
		wantMbits(t, "in all", total, 20, 0.05)
		if other.sent < 8.6 {
			t.Errorf("in %v, beside the classes %06b, a host gets %.2f of 20 Mbit/s", other.class, hostShare, other.sent)
		}
	}
}

func TestWhoIsHeldToTheHostShare(t *testing.T) {
	for name, c := range map[string]struct {
		settings string
		greedy   stream
		other    stream
		want     float64
	}{
		"its own marks":             {"", stream{mbits: 30}, stream{host: 1, mbits: 20}, 11},
		"in plain queues":           {"class.ef.queue = 'fifo'\nclass.be.queue = 'mfred'", stream{mbits: 30}, stream{host: 1, mbits: 20}, 11},
		"with another limit":        {"scheduler.host_share = '70%'", stream{mbits: 30}, stream{host: 1, mbits: 20}, 14},
		"beside a modest host":      {"", stream{mbits: 30}, stream{host: 1, mbits: 2}, 18},
		"not beside itself":         {"", stream{mbits: 30}, stream{mbits: 20}, 19.2},
		"not in a rule's class":     {"", stream{mbits: 30, granted: true}, stream{host: 1, mbits: 20}, 19.2},
		"not under a scheduler key": {"scheduler.type = 'fuzzy'", stream{mbits: 30}, stream{host: 1, mbits: 20}, 19.2},
	} {
		c.other.class = packet.BestEffort
		share(t, c.settings, &c.greedy, &c.other)
		wantMbits(t, name, c.greedy.sent, c.want, 0.2)
	}
}

func TestAMarkedCallIsNeitherHeldBackNorCostsItsHostAnything(t *testing.T) {
	call := &stream{class: packet.EF, mbits: 0.2}
	download := &stream{class: packet.BestEffort, mbits: 30}
	share(t, "class.be.weight = 100", call, download, &stream{host: 1, class: packet.AF4, mbits: 30})
	if call.drops > 0 || call.longestWait > 2*time.Millisecond || download.sent < 16 {
		t.Errorf("the call: %+v; the download: %+v", call, download)
	}
}

func TestAutoContractsFollowTheTraffic(t *testing.T) {
	const plain = "class.af1.isolate = 'none'\n"
	af1 := func(host int, mbits float64) *stream { return &stream{host: host, class: packet.AF1, mbits: mbits} }
	for name, c := range map[string]struct {
		settings string
		streams  []*stream
		class    float64
		users    []float64 // what is not red
	}{
		"alone":                {"", []*stream{af1(0, 30)}, 20, []float64{20}},
		"equal users":          {"", []*stream{af1(0, 30), af1(1, 10), af1(2, 20), af1(3, 8)}, 20, []float64{5, 5, 5, 5}},
		"modest users":         {"", []*stream{af1(0, 30), af1(1, 1), af1(2, 20), af1(3, 5)}, 20, []float64{7, 1, 7, 5}},
		"a newcomer":           {"", []*stream{af1(0, 30), {host: 1, class: packet.AF1, mbits: 30, from: time.Second}}, 20, []float64{10, 10}},
		"beside a light class": {"", []*stream{af1(0, 30), {host: 1, class: packet.EF, mbits: 4}}, 16, []float64{16}},
		"beside a busy class":  {"scheduler.type = 'wrr'", []*stream{af1(0, 30), {host: 1, class: packet.AF4, mbits: 30}}, 9, []float64{9}},
		"under priority":       {"scheduler.type = 'priority'", []*stream{af1(0, 30), {host: 1, class: packet.EF, mbits: 15}}, 5, []float64{5}},
		"with overhead":        {"overhead = 250", []*stream{af1(0, 30)}, 16.67, []float64{16.67}},
		"a part each":          {"class.af1.user_contract = '25%'", []*stream{af1(0, 30)}, 20, []float64{5}},
		"a fixed whole":        {"class.af1.contract = '8mbit'", []*stream{af1(0, 30), af1(1, 2)}, 20, []float64{6, 2}},
	} {
		pl := share(t, plain+c.settings, c.streams...)
		wantMbits(t, name+", the class", float64(pl.Stats(4 * time.Second)[packet.AF1].Available)/1e6, c.class, 0.3)
		for i, want := range c.users {
			wantMbits(t, fmt.Sprint(name, ", user ", i), c.streams[i].notRed, want, 0.1+want/15)
		}
	}
}

func TestCountedDropsTakeTimeButCannotStallTheLink(t *testing.T) {
	for offered, want := range map[float64]float64{19: 19, 21: 13.33, 400: 13.33} {
		cfg := pipelineConfig(t, "rate = '20mbit'")
		cfg.Shaper.CountDrops = true
		s := &stream{class: packet.BestEffort, mbits: offered}
		run(qdisc.New(cfg, rand.New(rand.NewPCG(1, 1)), func(packet.Class) qdisc.FlowCounter { return someFlows{} }), s)
		wantMbits(t, fmt.Sprint("of ", offered), s.sent, want, 0.1)
	}
}

func TestADroppedPacketTakesItsTimeOnlyIfCounted(t *testing.T) {
	for counted, want := range map[bool]time.Duration{false: 10 * time.Millisecond, true: 12 * time.Millisecond} {
		cfg := pipelineConfig(t, "rate = '8mbit'\nclass.be.limit = '10p'\nclass.be.queue = 'fifo'")
		cfg.Shaper.CountDrops = counted
		pl := qdisc.New(cfg, rand.New(rand.NewPCG(1, 1)), func(packet.Class) qdisc.FlowCounter { return someFlows{} })
		for range 13 { // one leaves at once, and two find no room
			pl.Enqueue(testpacket.Spec{Len: 1000}.Packet(), 0)
		}
		var last time.Duration
		drainUntil(pl, time.Hour, func(_ *packet.Packet, at time.Duration) { last = at })
		if last != want {
			t.Errorf("counted: %v: the last leaves at %v", counted, last)
		}
	}
}

func TestOneHostCannotFillAnUnshapedLine(t *testing.T) {
	pl := newPipeline(t, "delay = '1m'\nclass.be.queue = 'fifo'", rand.New(rand.NewPCG(1, 1)))
	splitter := packet.Splitter{Pool: packet.NewPool(0)}
	template := testpacket.Spec{}.Packet()
	for range 1 << 19 {
		pl.Enqueue(splitter.Segment(template, 0), 0)
	}
	before := pl.Stats(0)[packet.BestEffort].InFlight
	template.Flow.LAN = netip.MustParseAddrPort("10.0.0.3:1")
	pl.Enqueue(template, 0)
	after := pl.Stats(0)[packet.BestEffort].InFlight
	if before != 3<<17 || after != before+1 {
		t.Errorf("%d in flight, and %d with another host's", before, after)
	}
}

func TestAClassWithAnAutoContractTakesBackWhatItHasLent(t *testing.T) {
	late := &stream{host: 1, class: packet.AF1, mbits: 10, from: time.Second}
	share(t, "", &stream{class: packet.EF, mbits: 30, granted: true}, late)
	// EF keeps all else that can be lent: 21 to 4.
	if late.sent < 0.95*20*4/25 {
		t.Errorf("AF1 gets %.2f Mbit/s", late.sent)
	}
}
