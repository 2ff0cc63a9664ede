package rig

import (
	"strconv"
	"testing"
	"time"

	"qrouter/packet"
)

// addBottleneck returns a host beyond the server, whose downloads pass a TBF of that rate there.
// On the sender itself, a TBF would apply backpressure to the sockets instead of building a queue.
func (h *Home) addBottleneck(rate string) (far *Host) {
	far = (&Lab{Server: h.Server}).AddFarHost(1500)
	h.Server.Run("tc qdisc add dev eth0 root tbf rate %s burst 4k latency 300ms", rate)
	return far
}

// LatencyBehindBottleneck returns the latency that 16 downloads add to a ping, behind a bottleneck 5% faster than the rate.
func LatencyBehindBottleneck(t testing.TB, countDrops string, length time.Duration) (added time.Duration, goodput float64) {
	h := StartShapedHome(t, "2mbit", "8mbit", "count_drops = "+countDrops+"\n"+HomeDelay)
	far := h.addBottleneck("8480kbit") // the TBF counts Ethernet's header too
	idle := Median(h.Client.Ping("-i 0.05 -c 5 " + FarIP))
	transfer := h.Client.Iperf(far, FarIP, "-C cubic -P 16 -R -t "+seconds(length))
	Eventually(t, "drops", func() bool { return SumOf(h.Router.Status().Download.Classes[packet.BestEffort].Drops) > 100 })
	added = Median(h.Client.Ping("-i 0.05 -w "+seconds(length/2)+" "+FarIP)) - idle
	return added, transfer.Goodput()
}

func seconds(d time.Duration) string { return strconv.Itoa(int(d.Seconds())) }

func SumOf(counts map[string]uint64) (sum uint64) {
	for _, n := range counts {
		sum += n
	}
	return sum
}
