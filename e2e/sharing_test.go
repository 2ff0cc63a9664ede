package e2e

import (
	"strconv"
	"testing"
	"time"
)

func TestAMarkedFloodLeavesANeighbourItsPart(t *testing.T) {
	h := startTwoRates(t, "10mbit", "10mbit", "")
	modest := h.client.iperf(h.server, serverIP, "-C cubic -O 1 -t 3 -B "+neighbourIP)
	flood := h.client.iperf(h.server, serverIP, "-u -b 20M -t 4 --dscp 46 -B "+homeIP)
	// The limit makes it 45 to 55, and the scheduler alone would make it 1 to 25.
	if own, other := modest.goodput(), flood.goodput(); own < other/3 {
		t.Errorf("%.0f bit/s beside a flood of %.0f", own, other)
	}
}

func TestTheGatewayExampleLeavesBackgroundMarksAlone(t *testing.T) {
	h := startExampleHome(t, "100mbit", "")
	wire := h.server.sniff("eth0")
	const le, cs1 = 1, 8
	for _, mark := range []int{le, cs1} {
		h.client.run("ping -c 1 -Q %d %s", mark<<2, serverIP)
	}
	eventually(t, "LE and CS1 on the wire", func() bool { seen := tally(wire, dscp); return seen[le] > 0 && seen[cs1] > 0 })
}

func TestCountingDropsKeepsTheQueueOutOfTheLine(t *testing.T) {
	ignored, _ := delayBehindALine(t, "false", 10*time.Second)
	counted, goodput := delayBehindALine(t, "true", 10*time.Second)
	if t.Logf("%v and %v", ignored, counted); counted > ignored/2 || goodput < 4e6 {
		t.Errorf("a ping gains %v, and %v with drops counted, at %.0f bit/s", ignored, counted, goodput)
	}
}

// delayBehindALine returns what 16 downloads add to a ping, behind a line 5% faster than the rate.
func delayBehindALine(t testing.TB, countDrops string, length time.Duration) (added time.Duration, goodput float64) {
	h := startTwoRates(t, "2mbit", "8mbit", "count_drops = "+countDrops+"\n"+homeDelay)
	far := h.behindALine("8480kbit") // the TBF counts Ethernet's header too
	idle := median(h.client.ping("-i 0.05 -c 5 " + farIP))
	transfer := h.client.iperf(far, farIP, "-C cubic -P 16 -R -t "+seconds(length))
	eventually(t, "drops", func() bool { return sumOf(h.router.status().Download.Classes[5].Drops) > 100 })
	added = median(h.client.ping("-i 0.05 -w "+seconds(length/2)+" "+farIP)) - idle
	return added, transfer.goodput()
}

func seconds(d time.Duration) string { return strconv.Itoa(int(d.Seconds())) }
