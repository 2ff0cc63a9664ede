package queue

import (
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

var (
	trialRamp = Ramp{15, 45, 0.1}
	tcpPacket = testpacket.Spec{Proto: packet.TCP, Len: 1000}
	udpPacket = testpacket.Spec{Len: 1000}
)

func TestMFREDDropsUDPAboveItsShareOfTheFlows(t *testing.T) {
	for name, c := range map[string]struct {
		tcp, udp, tcpFlows, udpFlows int
		greedy                       bool
	}{
		"above a quarter":             {14, 6, 3, 1, true},
		"exactly a quarter":           {15, 5, 3, 1, false},
		"below the lower threshold":   {2, 12, 3, 1, false},
		"more UDP flows":              {14, 6, 3, 2, false},
		"no TCP flow":                 {0, 20, 0, 1, false},
		"a flow newer than the count": {19, 1, 3, 0, false},
	} {
		f := newFixture(MFRED{instant, trialRamp})
		f.tcpFlows = c.tcpFlows
		f.udpFlows = c.udpFlows
		f.fill(udpPacket, c.udp)
		f.fill(tcpPacket, c.tcp)
		cause := f.offer(udpPacket, 0)
		if (cause == packet.GreedyUDP) != c.greedy {
			t.Errorf("%s: %v", name, cause)
		}
	}
}

func TestMFREDSparesSmallTCPPackets(t *testing.T) {
	f := newFixture(MFRED{instant, trialRamp})
	f.fill(tcpPacket, 30)
	q := f.Queue.(*mfred)
	q.tcp.avg = 30
	for length, want := range map[int]float64{999: 0.8 * 0.05, 1000: 0.05} {
		p := testpacket.Spec{Proto: packet.TCP, Len: length}.Packet()
		const trials = 200_000
		dropped := 0.0
		for range trials {
			q.dropper.count = 0
			if q.decide(p) == packet.Early {
				dropped++
			}
		}
		wantNear(t, "chance of a drop", dropped/trials, want, 0.04)
	}
}

func TestMFREDRecountsEveryFiftyPackets(t *testing.T) {
	f := newFixture(MFRED{instant, trialRamp})
	for range 151 {
		f.offer(tcpPacket, 0)
	}
	if f.recounts != 4 {
		t.Errorf("%d recounts in 151 packets, want 4", f.recounts)
	}
}

func TestMFREDHoldsAFloodToItsShareWhereREDDoesNot(t *testing.T) {
	cfg := instant
	cfg.Weight = 0.02
	floodShare := func(queue qdisc.QueueConfig) float64 {
		f := newFixture(queue)
		f.tcpFlows = 3
		f.udpFlows = 1
		flood := &source{spec: udpPacket, rate: 8 * qdisc.Mbit}
		f.simulate(10*qdisc.Mbit, time.Minute, &source{spec: tcpPacket, rate: 7500 * qdisc.Kbit}, flood)
		return flood.delivered() / 10e6
	}
	wantNear(t, "under RED", floodShare(RED{cfg, trialRamp}), 8/15.5, 0.05)
	wantNear(t, "under MFRED", floodShare(MFRED{cfg, trialRamp}), 0.27, 0.12)
}

func TestMFREDLeavesRoomForTCPThatIsBackingOff(t *testing.T) {
	cfg := instant
	cfg.Weight = 0.06
	f := newFixture(MFRED{cfg, Ramp{8, 24, 0.1}})
	f.udpFlows = 1 // the TCP flow sends too seldom to count as active
	retries := &source{spec: tcpPacket, rate: 4 * qdisc.Kbit}
	f.simulate(qdisc.Mbit, 5*time.Minute, retries, &source{spec: udpPacket, rate: 10 * qdisc.Mbit})
	lost := 1 - retries.delivered()/float64(retries.rate)
	if lost > 0.2 {
		t.Errorf("TCP loses %.0f%%", 100*lost)
	}
}
