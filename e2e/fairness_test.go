package e2e

import (
	"testing"
	"time"

	"qrouter/e2e/rig"
)

func TestAnEFFloodLeavesAnotherHostItsShare(t *testing.T) {
	h := rig.StartShapedHome(t, "10mbit", "10mbit", "")
	modest := h.Client.Iperf(h.Server, rig.ServerIP, "-C cubic -O 1 -t 3 -B "+rig.NeighbourIP)
	flood := h.Client.Iperf(h.Server, rig.ServerIP, "-u -b 20M -t 4 --dscp 46 -B "+rig.HomeIP)
	// The limit makes it 45 to 55, and the scheduler alone would make it 1 to 25.
	own, other := modest.Goodput(), flood.Goodput()
	if own < other/3 {
		t.Errorf("%.0f bit/s beside a flood of %.0f", own, other)
	}
}

func TestTheGatewayExampleLeavesBackgroundMarksAlone(t *testing.T) {
	t.Parallel()
	h := rig.Auto.StartExampleHome(t, "100mbit", "")
	sniffer := h.Server.Sniff("eth0")
	const le, cs1 = 1, 8
	for _, mark := range []int{le, cs1} {
		h.Client.Run("ping -c 1 -Q %d %s", mark<<2, rig.ServerIP)
	}
	rig.Eventually(t, "LE and CS1 on the WAN", func() bool {
		seen := rig.CountBy(sniffer, dscp)
		return seen[le] > 0 && seen[cs1] > 0
	})
}

func TestCountingDropsKeepsTheQueueOutOfTheBottleneck(t *testing.T) {
	ignored, _ := rig.LatencyBehindBottleneck(t, "false", 10*time.Second)
	counted, goodput := rig.LatencyBehindBottleneck(t, "true", 10*time.Second)
	t.Logf("%v and %v", ignored, counted)
	if counted > ignored/2 || goodput < 4e6 {
		t.Errorf("a ping gains %v, and %v with drops counted, at %.0f bit/s", ignored, counted, goodput)
	}
}
