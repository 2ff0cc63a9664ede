package e2e

import (
	"math"
	"testing"
	"time"

	"qrouter/qdisc"
)

func BenchmarkGatewayDelayUnderLoad(b *testing.B) {
	for _, d := range directions {
		b.Run(d.name, func(b *testing.B) {
			h := startExampleHome(b, "20mbit", homeDelay)
			idle := median(h.client.ping("-i 0.03 -c 50 " + serverIP))
			transfer := h.client.iperf(h.server, serverIP, "-C cubic -P 8 -t 12 "+d.option)
			time.Sleep(2 * time.Second)
			times := h.client.ping("-i 0.03 -c 300 " + serverIP)
			used := 100 * transfer.goodput() / possibleGoodput(20*qdisc.Mbit)
			report(b, used, "%-used", used >= 95, "at least 95")
			b.ReportMetric(milliseconds(median(times)-idle), "ms-added-median")
			added := milliseconds(times[len(times)*99/100] - idle)
			report(b, added, "ms-added-p99", added <= 2, "at most 2")
		})
	}
}

func BenchmarkGatewayHostFairness(b *testing.B) {
	for _, d := range directions {
		b.Run(d.name, func(b *testing.B) {
			h := startExampleHome(b, "20mbit", homeDelay)
			h.client.run("ip address add 192.168.1.3/24 dev eth0")
			options := "-C cubic -O 2 -t 12 " + d.option
			one, many := h.client.iperf(h.server, serverIP, options+" -B "+homeIP), h.client.iperf(h.server, serverIP, options+" -P 16 -B 192.168.1.3")
			single, sixteen := one.goodput(), many.goodput()
			b.ReportMetric(single/1e6, "Mbit/s-1-flow")
			b.ReportMetric(sixteen/1e6, "Mbit/s-16-flows")
			apart := 100 * math.Abs(single-sixteen) / max(single, sixteen)
			report(b, apart, "%-apart", apart <= 10, "at most 10")
		})
	}
}
