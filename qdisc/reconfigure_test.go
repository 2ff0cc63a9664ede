package qdisc_test

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/mark"
	"qrouter/qdisc/queue"
	"qrouter/qdisc/sched"
)

// queueKinds returns a class with each kind of queue. All lengths grow with scale, as they do with a link's rate.
func queueKinds(scale int) map[string]qdisc.ClassConfig {
	s := float64(scale)
	limit := queue.Limit{Packets: 40 * scale, Bytes: 50_000 * scale}
	managed := queue.Managed{Limit: limit, Unit: queue.Packets, Weight: 0.02 / s}
	ramp := queue.Ramp{Min: 5 * s, Max: 20 * s, MaxP: 0.1}
	kinds := map[string]qdisc.ClassConfig{
		"blue":     {Queue: queue.BLUE{Limit: limit, Increment: 0.05 / s, Decrement: 0.005, FreezeTime: 20 * time.Millisecond}},
		"fred":     {Queue: queue.FRED{Managed: managed, Ramp: ramp, MinFlowLen: 2 * scale}},
		"orange":   {Queue: queue.ORANGE{Managed: managed, Min: ramp.Min, Max: ramp.Max, Period: 30 * time.Millisecond}},
		"layered":  {Queue: queue.Layered{Limit: limit, Shed: true, Threshold: 0.1 * s, HoldOff: time.Second}},
		"fq_codel": {Queue: queue.FQCoDel{Limit: limit, Target: time.Duration(scale) * 5 * time.Millisecond, Quantum: 1500 * scale}},
	}
	for name, cfg := range map[string]qdisc.QueueConfig{
		"fifo":  queue.FIFO{Limit: limit},
		"red":   queue.RED{Managed: managed, Ramp: ramp},
		"mfred": queue.MFRED{Managed: managed, Ramp: ramp},
		"rio":   queue.RIO{Managed: managed, In: queue.Ramp{Min: 15 * s, Max: 30 * s, MaxP: 0.02}, Out: ramp},
		"fqa":   queue.FQA{Managed: managed, Min: ramp.Min, Max: ramp.Max, TargetLoss: 0.05 / s, FairForced: true, MaxFlows: 8 * scale},
		"codel": queue.FQCoDel{Limit: limit, Target: time.Duration(scale) * 5 * time.Millisecond},
	} {
		for _, isolation := range []qdisc.Isolation{qdisc.NoIsolation, qdisc.ByFlows, qdisc.ByHosts} {
			kinds[name+"/"+isolation.String()] = qdisc.ClassConfig{Queue: cfg, Isolate: isolation}
		}
	}
	return kinds
}

// linkWith returns a link of 4 Mbit/s on which all classes are alike.
func linkWith(class qdisc.ClassConfig, scheduler qdisc.SchedulerConfig) qdisc.Config {
	cfg := qdisc.Config{Shaper: qdisc.Shaper{Rate: 4 * qdisc.Mbit}, Scheduler: scheduler, HostShare: 0.55}
	for i := range cfg.Classes {
		cfg.Classes[i] = class
	}
	return cfg
}

// allKinds returns a link for each kind of queue, marker and scheduler.
func allKinds(scale int) map[string]qdisc.Config {
	links := map[string]qdisc.Config{}
	for name, class := range queueKinds(scale) {
		links[name] = linkWith(class, sched.WRR{})
	}
	fifo := queueKinds(scale)["fifo/none"]
	contract := qdisc.Rate(scale) * 200 * qdisc.Kbit
	for name, marker := range map[string]qdisc.MarkerConfig{
		"token_bucket": mark.TokenBucket{Contract: contract, Depth: 3000 * scale},
		"uftcm":        mark.UFTCM{Contract: contract, Depth: 1500 * scale, MaxLost: 9000 * scale},
		"uftcm/auto":   mark.UFTCM{Contract: mark.Auto, Depth: 1500 * scale, MaxLost: 9000 * scale},
		"afm":          mark.AFM{Contract: contract, Depth: 30_000 * scale, Balanced: 5000 * scale},
		"redp":         mark.REDP{Contract: contract, Low: 5000 * scale, High: 20_000 * scale, Depth: 30_000 * scale, MaxP: 0.5},
	} {
		links[name] = linkWith(qdisc.ClassConfig{Markers: []qdisc.MarkerConfig{marker}, Queue: fifo.Queue}, sched.WRR{})
	}
	weights := sched.Weights{2, 4, 4, 4, 4 * scale, 3}
	links["wrr"] = linkWith(fifo, sched.WRR{Weights: weights})
	links["fuzzy"] = linkWith(fifo, sched.Fuzzy{Base: weights})
	order := [...]packet.Class{packet.EF, packet.AF4, packet.AF3, packet.AF2, packet.AF1, packet.BestEffort}
	if scale > 1 {
		slices.Reverse(order[:])
	}
	links["priority"] = linkWith(fifo, sched.Priority{Order: order})
	return links
}

// outcome is what became of one packet.
type outcome struct {
	id     uint16
	flow   packet.Flow
	at     time.Duration
	colour packet.Colour
	cause  packet.Cause
}

func idOf(p *packet.Packet) uint16 { return binary.BigEndian.Uint16(p.Bytes()[4:]) }

const overloadPackets = 3000

// overload offers twelve flows in three classes at 6 Mbit/s. It calls each before every packet.
func overload(cfg qdisc.Config, each func(pl *qdisc.Pipeline, id uint16, now time.Duration)) []outcome {
	var outcomes []outcome
	pl := qdisc.New(cfg, rand.New(rand.NewPCG(1, 1)), func(packet.Class) qdisc.FlowCounter { return someFlows{} })
	pl.WatchDrops(func(p *packet.Packet, cause packet.Cause) {
		outcomes = append(outcomes, outcome{id: idOf(p), flow: p.Flow, cause: cause})
	})
	sent := func(p *packet.Packet, at time.Duration) {
		outcomes = append(outcomes, outcome{id: idOf(p), flow: p.Flow, at: at, colour: p.Colour()})
	}
	rng := rand.New(rand.NewPCG(2, 2))
	var now time.Duration
	for id := range uint16(overloadPackets) {
		drainUntil(pl, now, sent)
		each(pl, id, now)
		flow := rng.IntN(12)
		p := testpacket.Spec{
			Proto: []packet.Proto{packet.TCP, packet.UDP}[flow/6],
			Src:   fmt.Sprintf("10.0.0.%d:%d", 2+flow%4, 1+flow),
			DSCP:  []packet.DSCP{46, 12, 0}[flow%3],
			ID:    id,
			Len:   500 + rng.IntN(1001),
		}.Packet()
		p.SetColour(packet.Colour(rng.IntN(2)))
		p.Layer = packet.Layer{Session: 1, Index: uint8(flow % 4)}
		if id%1000 == 100 {
			p.Layer = packet.Layer{Session: 1, Index: 3, Loss: 0.15}
			p.Flow.LAN = netip.AddrPortFrom(p.Flow.LAN.Addr(), 99)
		}
		pl.Enqueue(p, now)
		now += (6 * qdisc.Mbit).Time(1000)
	}
	drainUntil(pl, time.Hour, sent)
	return outcomes
}

func undisturbed(*qdisc.Pipeline, uint16, time.Duration) {}

// A part that lost any state would drop, mark or send some packet differently afterwards.
func TestReconfigureKeepsTheStateOfEveryKind(t *testing.T) {
	for name, cfg := range allKinds(1) {
		got := overload(cfg, func(pl *qdisc.Pipeline, id uint16, now time.Duration) {
			if id%37 == 0 {
				pl.Reconfigure(cfg, now)
			}
		})
		if !slices.Equal(got, overload(cfg, undisturbed)) {
			t.Errorf("%s: reconfiguring with the same settings changes what happens to packets", name)
		}
	}
}

func TestReconfigureAppliesTheParametersOfEveryKind(t *testing.T) {
	before := allKinds(3)
	for name, after := range allKinds(1) {
		want := overload(after, undisturbed)
		if slices.Equal(want, overload(before[name], undisturbed)) {
			t.Errorf("%s: the two settings behave alike, so this test shows nothing", name)
		}
		got := overload(before[name], func(pl *qdisc.Pipeline, id uint16, now time.Duration) {
			if id == 0 {
				pl.Reconfigure(after, now)
			}
		})
		if !slices.Equal(got, want) {
			t.Errorf("%s: a reconfigured pipeline differs from one that was built with the settings", name)
		}
	}
}

// Every change of rate also changes all thresholds, and every third the shares or the kind of queue.
func TestChangesUnderLoadKeepOrderAndEnforceTheLimit(t *testing.T) {
	guests := qdisc.Shares{{Networks: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/31")}, Weight: 0.5}}
	names := slices.Sorted(maps.Keys(queueKinds(1)))
	for i, name := range names {
		outcomes := overload(allKinds(1)[name], func(pl *qdisc.Pipeline, id uint16, now time.Duration) {
			if id%100 != 0 {
				return
			}
			step := int(id / 100)
			scale := 1 + 3*(step%2)
			kind := name
			if step%9 == 8 {
				kind = names[(i+7)%len(names)]
			}
			cfg := allKinds(scale)[kind]
			cfg.Shaper.Rate = qdisc.Rate(scale) * 500 * qdisc.Kbit
			if step%3 == 1 {
				cfg.Shares = guests
			}
			pl.Reconfigure(cfg, now)
			for class, s := range pl.Stats(now) {
				if s.Queued > uint64(40*scale) || s.Offered.Packets != s.Sent.Packets+s.Drops.Total()+s.Queued+s.InFlight {
					t.Fatalf("%s, step %d: %v has %d queued of %d offered", name, step, packet.Class(class), s.Queued, s.Offered.Packets)
				}
			}
		})
		if len(outcomes) != overloadPackets {
			t.Errorf("%s: %d of %d packets were sent or dropped", name, len(outcomes), overloadPackets)
		}
		latest := map[packet.Flow]uint16{}
		for _, o := range outcomes {
			if o.cause != packet.Accepted {
				continue
			}
			if o.id < latest[o.flow] {
				t.Fatalf("%s: packet %d left after %d", name, o.id, latest[o.flow])
			}
			latest[o.flow] = o.id
		}
	}
}

func TestASmallerLimitDropsTheExcessAsOverflow(t *testing.T) {
	small := queueKinds(1)
	for name, large := range queueKinds(100) {
		pl := qdisc.New(linkWith(large, nil), rand.New(rand.NewPCG(1, 1)), nil)
		for i := range 101 { // the first goes straight onto the link
			pl.Enqueue(testpacket.Spec{Src: fmt.Sprintf("10.0.0.%d:1", 2+i%5), Len: 1000}.Packet(), 0)
		}
		pl.Reconfigure(linkWith(small[name], nil), 0)
		s := pl.Stats(0)[packet.BestEffort]
		if s.Queued != 40 || s.Drops[packet.Overflow] != 60 {
			t.Errorf("%s: %d are queued and %d overflowed, want 40 and 60", name, s.Queued, s.Drops[packet.Overflow])
		}
		sent := len(arrivalsOf(pl))
		if uint64(sent)+pl.Stats(time.Hour)[packet.BestEffort].Drops[packet.Early] != 41 {
			t.Errorf("%s: %d packets come out", name, sent)
		}
	}
}

func TestQueuedGSOPacketsAreSplitWhenTheLinkSlowsDown(t *testing.T) {
	const segments = 10
	for _, queued := range []int{1, 3} {
		cfg := linkWith(queueKinds(10)["mfred/hosts"], nil)
		cfg.Shaper.Rate = qdisc.Gbit
		pl := qdisc.New(cfg, rand.New(rand.NewPCG(1, 1)), nil)
		splitter := packet.Splitter{Pool: packet.NewPool(1500)}
		pl.Enqueue(testpacket.Spec{}.Packet(), 0) // keeps the link busy
		for i := range queued {
			gso := testpacket.Spec{Proto: packet.TCP, Flags: header.TCPFlagAck, Seq: uint32(i * segments * 960), Len: 40 + segments*960, SegmentSize: 960}.Packet()
			splitter.SplitGSO(gso, pl.MaxGSOSegments(gso), func(p *packet.Packet) { pl.Enqueue(p, 0) })
		}
		pl.Dequeue(0)
		cfg.Shaper.Rate = 8 * qdisc.Mbit
		pl.Reconfigure(cfg, 0)
		sent := 0
		drainUntil(pl, time.Hour, func(p *packet.Packet, at time.Duration) {
			if p.Segments() != 1 || int(p.TCP().SequenceNumber()) != sent*960 || int(at/time.Millisecond) != sent {
				t.Fatalf("packet %d has %d segments from byte %d, and leaves at %v", sent, p.Segments(), p.TCP().SequenceNumber(), at)
			}
			sent++
		})
		if sent != queued*segments {
			t.Errorf("%d of %d segments came out", sent, queued*segments)
		}
	}
}

// The hosts of one share count as one, so the third host gets a half and no longer a third.
func TestNewSharesAndANewIsolationApplyToQueuedPackets(t *testing.T) {
	byHosts := linkWith(queueKinds(10)["fifo/hosts"], nil)
	shared := byHosts
	shared.Shares = qdisc.Shares{{Networks: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/31")}}}
	for name, before := range map[string]qdisc.Config{"hosts": byHosts, "none": linkWith(queueKinds(10)["fifo/none"], nil)} {
		pl := qdisc.New(before, nil, nil)
		for i := range 300 {
			pl.Enqueue(testpacket.Spec{Src: fmt.Sprintf("10.0.0.%d:1", 2+i%3), Len: 1000}.Packet(), 0)
		}
		pl.Reconfigure(shared, 0)
		third := 0
		drainUntil(pl, (4 * qdisc.Mbit).Time(120*1000), func(p *packet.Packet, _ time.Duration) {
			if p.Src().Addr().As4()[3] == 4 {
				third++
			}
		})
		if third < 58 || third > 62 {
			t.Errorf("from isolation %q: the third host sent %d of 120 packets", name, third)
		}
	}
}

func TestAMarkerKeepsItsTokensWhenOtherPartsAreReplaced(t *testing.T) {
	bucket := mark.TokenBucket{Contract: qdisc.Kbit, Depth: 1500}
	pl := qdisc.New(linkWith(qdisc.ClassConfig{Markers: []qdisc.MarkerConfig{bucket}}, nil), nil, nil)
	pl.Enqueue(testpacket.Spec{DSCP: 10, Len: 1000}.Packet(), 0)
	bucket.Contract *= 2
	pl.Reconfigure(linkWith(qdisc.ClassConfig{Markers: []qdisc.MarkerConfig{mark.AFM{}, bucket}, Queue: queue.RIO{}}, sched.Fuzzy{}), 0)
	pl.Enqueue(testpacket.Spec{DSCP: 10, Len: 1000}.Packet(), 0)
	got := pl.Stats(0)[packet.AF1].Colours
	if got != [...]uint64{packet.Green: 1, packet.Red: 1} {
		t.Errorf("green, yellow and red are %v", got)
	}
}

func TestBorrowedWeightOutlastsANewRate(t *testing.T) {
	overload(allKinds(1)["fuzzy"], func(pl *qdisc.Pipeline, id uint16, now time.Duration) {
		if id != 1000 {
			return
		}
		before := pl.Stats(now)[packet.EF].Weight
		slower := allKinds(1)["fuzzy"]
		slower.Shaper.Rate /= 2
		pl.Reconfigure(slower, now)
		after := pl.Stats(now)[packet.EF].Weight
		if before <= 2 || after != before {
			t.Errorf("EF's weight is %d before and %d after; its base weight is 2", before, after)
		}
	})
}
