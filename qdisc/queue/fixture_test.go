package queue

import (
	"cmp"
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

// fixture surrounds a queue, and notes what it does.
type fixture struct {
	qdisc.Queue
	qdisc.Recorder
	last               packet.Cause
	marks              int
	tcpFlows, udpFlows int
	recounts           int
	sources            map[packet.Flow]*source
}

func newFixture(cfg qdisc.QueueConfig) *fixture { return newIsolated(cfg, 0) }

func newIsolated(cfg qdisc.QueueConfig, isolation qdisc.Isolation) *fixture {
	f := &fixture{sources: map[packet.Flow]*source{}}
	f.Queue = cfg.NewQueue(qdisc.Env{Rand: rand.New(rand.NewPCG(1, 1)), Flows: f, Recorder: f, Isolate: isolation})
	return f
}

func (f *fixture) sourceOf(p *packet.Packet) *source {
	return cmp.Or(f.sources[p.Flow], f.sources[packet.Flow{LAN: netip.AddrPortFrom(p.Flow.LAN.Addr(), 0)}], &source{})
}

func (f *fixture) Dropped(p *packet.Packet, cause packet.Cause) {
	s := f.sourceOf(p)
	f.last = cause
	s.drops[cause]++
	if p.Colour() == packet.Green {
		s.greenDrops++
	}
}

func (f *fixture) Congested(*packet.Packet) { f.marks++ }

func (f *fixture) ActiveFlows(time.Duration) (tcp, other int) {
	f.recounts++
	return f.tcpFlows, f.udpFlows
}

func (f *fixture) offer(spec testpacket.Spec, now time.Duration) packet.Cause {
	f.last = packet.Accepted
	f.Enqueue(spec.Packet(), now)
	return f.last
}

// fill offers packets until n have been queued.
func (f *fixture) fill(spec testpacket.Spec, n int) {
	for n > 0 {
		if f.offer(spec, 0) == packet.Accepted {
			n--
		}
	}
}

// dropShare offers packets and takes one out for each that goes in, so the length stays.
func (f *fixture) dropShare(spec testpacket.Spec, cause packet.Cause) float64 {
	const trials = 20_000
	dropped := 0
	for range trials {
		switch f.offer(spec, 0) {
		case cause:
			dropped++
		case packet.Accepted:
			f.Dequeue(0)
		}
	}
	return float64(dropped) / trials
}

// instant has an average that equals the length in packets.
var instant = Managed{Limit: Limit{Packets: 100, Bytes: math.MaxInt32}, Unit: Packets, Weight: 1, PacketTime: time.Millisecond}

// evenlySpread is RED's drop rate at a steady Pb: gaps are uniform on 1 to 1/Pb.
func evenlySpread(pb float64) float64 { return 2 / (1/pb + 1) }

func wantNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if math.Abs(got-want) > tolerance*want {
		t.Errorf("%s: %.5g, want %.5g", what, got, want)
	}
}

// source is a Poisson stream, and what became of its packets.
type source struct {
	spec       testpacket.Spec
	rate       qdisc.Rate
	targetLoss float64
	// flows, unless 0, spreads the packets over that many ports. Only a host's one source may.
	flows int
	// yellow is the share of the packets that are.
	yellow float64

	next       time.Duration
	offered    int
	drops      packet.Drops
	greenDrops int
	sent       int
	waited     time.Duration
}

func (s *source) lost(cause packet.Cause) float64 {
	return float64(s.drops[cause]) / float64(s.offered)
}

func (s *source) delivered() float64 {
	return float64(s.rate) * (1 - float64(s.drops.Total())/float64(s.offered))
}

func (s *source) meanWait() time.Duration { return s.waited / time.Duration(s.sent) }

// simulate puts the sources through the queue and a link, in virtual time.
func (f *fixture) simulate(link qdisc.Rate, duration time.Duration, sources ...*source) {
	rng := rand.New(rand.NewPCG(7, 7))
	splitter := packet.Splitter{Pool: packet.NewPool(1500)}
	templates := map[*source]*packet.Packet{}
	for _, s := range sources {
		templates[s] = s.spec.Packet()
		templates[s].TargetLoss = s.targetLoss
		f.sources[templates[s].Flow] = s
		if s.flows > 0 {
			f.sources[packet.Flow{LAN: netip.AddrPortFrom(templates[s].Flow.LAN.Addr(), 0)}] = s
		}
	}
	for now, free := time.Duration(0), time.Duration(0); now < duration; {
		s := sources[0]
		for _, other := range sources {
			if other.next < s.next {
				s = other
			}
		}
		for now = s.next; free <= now; {
			p := f.Dequeue(free)
			if p == nil {
				free = now
				break
			}
			from := f.sourceOf(p)
			from.sent++
			from.waited = from.waited + free - p.Stamp
			free += link.Time(p.Size())
			p.Release()
		}
		p := splitter.Segment(templates[s], 0)
		p.Stamp = now
		if s.flows > 0 {
			p.Flow.LAN = netip.AddrPortFrom(p.Flow.LAN.Addr(), uint16(s.offered%s.flows))
		}
		if s.yellow > 0 && rng.Float64() < s.yellow {
			p.SetColour(packet.Yellow)
		}
		f.Enqueue(p, now)
		s.offered++
		s.next += time.Duration(rng.ExpFloat64() * float64(s.rate.Time(s.spec.Len)))
	}
}
