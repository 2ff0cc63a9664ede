package queue

import (
	"fmt"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

const (
	testLink = 10 * qdisc.Mbit
	af11     = 10
)

var (
	averaged  = Managed{Limit: Limit{Packets: 1024, Bytes: 200_000}, Weight: 0.05, PacketTime: time.Millisecond}
	byteRamp  = Ramp{Min: 15_000, Max: 45_000, MaxP: 0.1}
	testRIO   = RIO{Managed: averaged, Out: Ramp{15_000, 30_000, 0.2}, In: Ramp{34_000, 45_000, 0.02}}
	isolables = map[string]qdisc.QueueConfig{
		"fifo": FIFO{averaged.Limit}, "red": RED{averaged, byteRamp}, "mfred": MFRED{averaged, byteRamp}, "rio": testRIO, "codel": usualFQCoDel,
		"fqa": FQA{Managed: averaged, Min: 15_000, Max: 45_000, TargetLoss: 1e-9, DriftPeriod: 10 * time.Millisecond, MaxFlows: 100, TolerantForced: true},
	}
)

func from(src string, length int, rate qdisc.Rate) *source {
	return &source{spec: testpacket.Spec{Src: src, Len: length, DSCP: af11}, rate: rate}
}

func TestAHostKeepsItsHalfBesideAnyFlood(t *testing.T) {
	for name, cfg := range isolables {
		for _, c := range []struct{ flows, length int }{{1, 1500}, {8000, 1500}, {8000, 64}} {
			flood := from("10.0.0.2:1", c.length, 2*testLink)
			bulk := from("10.0.0.3:1", 1500, testLink*6/10)
			ping := from("10.0.0.3:2", 84, 20*qdisc.Kbit)
			flood.flows = c.flows
			newIsolated(cfg, qdisc.ByHosts).simulate(testLink, 4*time.Second, flood, bulk, ping)
			what := fmt.Sprintf("%s, beside %+v", name, c)
			wantNear(t, what, float64(bulk.sent*1500*8/4), float64(testLink/2), 0.05)
			if ping.drops.Total() > 0 || ping.meanWait() > 3*testLink.Time(1500)/2 {
				t.Errorf("%s: its pings wait %v; drops %v", what, ping.meanWait(), ping.drops)
			}
		}
	}
}

func TestACallLosesNothingBesideItsOwnHostsFlood(t *testing.T) {
	for name, cfg := range isolables {
		for _, isolation := range []qdisc.Isolation{qdisc.ByHosts, qdisc.ByFlows, qdisc.NoIsolation} {
			flood := from("10.0.0.2:1", 1500, 5*testLink)
			call := from("10.0.0.2:2", 200, 100*qdisc.Kbit)
			newIsolated(cfg, isolation).simulate(testLink, 5*time.Second, flood, call)
			spared := call.drops.Total() == 0 && call.meanWait() < testLink.Time(1500)
			if spared != (isolation != qdisc.NoIsolation) {
				t.Errorf("%s, %v: it waits %v; drops %v", name, isolation, call.meanWait(), call.drops)
			}
		}
	}
}

func TestByFlowsIgnoresTheHosts(t *testing.T) {
	many := from("10.0.0.2:1", 1500, 2*testLink)
	one := from("10.0.0.3:1", 1500, testLink)
	many.flows = 3
	newIsolated(isolables["mfred"], qdisc.ByFlows).simulate(testLink, 10*time.Second, many, one)
	wantNear(t, "one flow of four", one.delivered(), float64(testLink/4), 0.05)
}

func TestAnIsolatedRampStillSetsTheLengthAndALoneFlowGetsTheReserve(t *testing.T) {
	length := func(reserve float64, flows int) float64 {
		cfg := RED{averaged, byteRamp}
		s := from("10.0.0.2:1", 500, testLink*11/10)
		cfg.Reserve = reserve
		s.flows = flows
		newIsolated(cfg, qdisc.ByHosts).simulate(testLink, time.Minute, s)
		return testLink.Bytes(s.meanWait())
	}
	// A loss of 1/11 takes a Pb of 1/21, which is about halfway up the ramp.
	plain := length(0, 1)
	wantNear(t, "without a reserve", plain, 29_300, 0.1)
	wantNear(t, "one flow's reserve", length(40_000, 1)-plain, 40_000, 0.1)
	wantNear(t, "four flows' reserve", length(40_000, 4)-plain, 10_000, 0.15)
}

func TestIsolatedMFREDStillHoldsUDPToItsShare(t *testing.T) {
	udp := from("10.0.0.2:1", 1500, testLink*8/10)
	tcp := from("10.0.0.2:2", 1500, testLink*4/10)
	tcp.spec.Proto = packet.TCP
	f := newIsolated(isolables["mfred"], qdisc.ByHosts)
	f.tcpFlows = 3
	f.udpFlows = 1
	f.simulate(testLink, 20*time.Second, udp, tcp)
	if udp.lost(packet.GreedyUDP) < 0.2 || tcp.delivered() < 0.99*float64(tcp.rate) {
		t.Errorf("UDP's drops %v, TCP's %v", udp.drops, tcp.drops)
	}
}

func TestIsolatedRIODropsOutBeforeGreen(t *testing.T) {
	for _, yellow := range []float64{0, 0.4} {
		// The longer flow has the less yellow, and without any its green is above an equal share.
		long := from("10.0.0.2:1", 1000, testLink*7/10)
		short := from("10.0.0.3:1", 1000, testLink)
		long.yellow = yellow
		short.yellow = 0.9
		newIsolated(testRIO, qdisc.ByHosts).simulate(testLink, 30*time.Second, long, short)
		green := long.greenDrops + short.greenDrops
		all := long.drops.Total() + short.drops.Total()
		if 1000*uint64(green) >= all {
			t.Errorf("with %v yellow: %d of %d drops are green", yellow, green, all)
		}
		wantNear(t, "what passes", long.delivered()+short.delivered(), float64(testLink), 0.01)
	}
}

func TestAnIsolatedQueueMarksInPlaceOfDropping(t *testing.T) {
	cfg := RED{instant, Ramp{Min: 5, Max: 50, MaxP: 1}}
	cfg.ECN = true
	f := newIsolated(cfg, qdisc.ByHosts)
	f.fill(testpacket.Spec{ECN: 2, Len: 1000}, 40)
	p := f.Dequeue(0)
	if f.marks != 1 || p.Bytes()[1] != 3 || f.Queue.(*red).held.packets != 39 {
		t.Errorf("%d marks; the first packet's ECN is %d", f.marks, p.Bytes()[1])
	}
}

func TestTolerantForcedDropsKeepStrictFlowsAtTheirTarget(t *testing.T) {
	for _, isolation := range []qdisc.Isolation{qdisc.NoIsolation, qdisc.ByHosts} {
		cfg := paperFQA(instant)
		cfg.Weight = 0.002
		cfg.TolerantForced = true
		// The strict flow is the longest, and above an equal share.
		sources := []*source{from("10.0.0.2:1", 500, 6*qdisc.Mbit), from("10.0.0.3:1", 500, 2500*qdisc.Kbit), from("10.0.0.4:1", 500, 2500*qdisc.Kbit)}
		for i, target := range []float64{1e-3, 3e-3, 1e-2} {
			sources[i].targetLoss = target
		}
		newIsolated(cfg, isolation).simulate(testLink, time.Minute, sources...)
		for _, s := range sources[:2] {
			wantNear(t, fmt.Sprint(isolation, ": total loss"), 1-s.delivered()/float64(s.rate), s.targetLoss, 0.3)
		}
	}
}

func TestIsolatedFairForcedDropsSpareAStrictFlow(t *testing.T) {
	cfg := paperFQA(instant)
	cfg.Weight = 0.002
	cfg.FairForced = true
	strict := from("10.0.0.2:1", 500, 5500*qdisc.Kbit)
	lenient := from("10.0.0.3:1", 500, 5500*qdisc.Kbit)
	strict.targetLoss = 1e-4
	lenient.targetLoss = 1e-2
	newIsolated(cfg, qdisc.ByHosts).simulate(testLink, time.Minute, strict, lenient)
	if 2*strict.drops.Total() > lenient.drops.Total() {
		t.Errorf("the strict flow loses %d, the lenient one %d", strict.drops.Total(), lenient.drops.Total())
	}
}

func TestAnotherHostsFlowsDoNotResetAnFQACount(t *testing.T) {
	f, q := fqaAt(0, 0)
	for i := range 1000 {
		if i%100 == 0 {
			f.offer(udpPacket, 0)
		}
		f.offer(testpacket.Spec{Src: fmt.Sprint("10.0.0.66:", i)}, 0)
		for f.Dequeue(0) != nil {
			continue
		}
	}
	flow := q.flows.Peek(udpPacket.Packet().Flow)
	if flow == nil || flow.count != 10 {
		t.Errorf("after 10 packets: %+v", flow)
	}
}

func TestOnASlowLinkACallWaitsOnlyForThePacketUnderWay(t *testing.T) {
	const link = 2 * qdisc.Mbit // a round of four flows outlasts the call's gaps
	bulk := from("10.0.0.2:1", 1500, 2*link)
	call := from("10.0.0.2:9", 84, 32*qdisc.Kbit)
	bulk.flows = 4
	newIsolated(isolables["mfred"], qdisc.ByHosts).simulate(link, time.Minute, bulk, call)
	wantNear(t, "its mean wait", float64(call.meanWait()), float64(link.Time(1500)/2), 0.1)
}

func TestAFlowThatKeepsItsQueueShortGetsNoMoreThanItsShare(t *testing.T) {
	f := newIsolated(isolables["fifo"], qdisc.ByHosts)
	served := map[uint16]int{}
	for _, src := range []string{"10.0.0.2:1", "10.0.0.2:1", "10.0.0.2:2", "10.0.0.2:2", "10.0.0.2:3"} {
		f.offer(testpacket.Spec{Src: src, Len: 300}, 0)
	}
	for range 3000 { // each sends one for each that leaves
		src := f.Dequeue(0).Src()
		served[src.Port()]++
		f.offer(testpacket.Spec{Src: src.String(), Len: 300}, 0)
	}
	wantNear(t, "the flow that is empty between any two packets", float64(served[3]), 1000, 0.02)
}
