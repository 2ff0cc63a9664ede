package e2e

import (
	"fmt"
	"testing"
	"time"

	"qrouter/qdisc"
)

// These hold the README's shortest config to its targets, on a gateway and with real tools.

func BenchmarkTwoRatesUnderLoad(b *testing.B) {
	for _, line := range []struct {
		up, down                  string
		added, upload, downloaded float64
	}{{"20mbit", "100mbit", 1, 17, 92}, {"2mbit", "8mbit", 5, 0, 7.4}} {
		for _, control := range []string{"cubic", "bbr"} {
			b.Run(line.down+"/"+control, func(b *testing.B) {
				h := startTwoRates(b, line.up, line.down, homeDelay)
				idle := median(h.client.ping("-i 0.03 -c 50 " + serverIP))
				options := "-P 4 -O 3 -t 12 -C " + control
				up, down := h.client.iperf(h.server, serverIP, options), h.client.iperf(h.server, serverIP, options+" -R")
				time.Sleep(3 * time.Second)
				const pings = 300
				times := h.client.ping(fmt.Sprintf("-i 0.033 -c %d %s", pings, serverIP))
				added, upload, download := milliseconds(median(times)-idle), up.goodput()/1e6, down.goodput()/1e6
				report(b, added, "ms-added-median", added <= line.added, fmt.Sprint("at most ", line.added))
				b.ReportMetric(milliseconds(times[len(times)*99/100]-idle), "ms-added-p99")
				report(b, float64(pings-len(times)), "pings-lost", len(times) == pings, "0")
				report(b, upload, "Mbit/s-up", upload >= line.upload, fmt.Sprint("at least ", line.upload))
				report(b, download, "Mbit/s-down", download >= line.downloaded, fmt.Sprint("at least ", line.downloaded))
			})
		}
	}
}

func BenchmarkTwoRatesBesideANeighbour(b *testing.B) {
	const flood = "-u -l 1448 -b 150M"
	var everyClass []string
	for _, dscp := range []int{0, 10, 18, 26, 34, 46} {
		everyClass = append(everyClass, fmt.Sprint("-u -l 1448 -b 30M --dscp ", dscp))
	}
	for _, n := range []struct {
		name   string
		greedy []string
		least  float64
	}{
		{"8-flows", []string{"-C cubic -P 8"}, 45}, {"bbr", []string{"-C bbr -P 4"}, 45}, {"flood", []string{flood}, 45},
		{"ef-flood", []string{flood + " --dscp 46"}, 40}, {"every-class", everyClass, 40},
	} {
		for d, rate := range []qdisc.Rate{20 * qdisc.Mbit, 100 * qdisc.Mbit} {
			b.Run(n.name+"/"+directions[d].name, func(b *testing.B) {
				h := startTwoRates(b, "20mbit", "100mbit", homeDelay)
				for _, options := range n.greedy {
					h.client.iperf(h.server, serverIP, fmt.Sprintf("%s -t 30 -B %s %s", options, homeIP, directions[d].option))
				}
				share := 100 * h.client.iperf(h.server, serverIP, fmt.Sprintf("-C cubic -O 2 -t 8 -B %s %s", neighbourIP, directions[d].option)).goodput() / possibleGoodput(rate)
				report(b, share, "%-of-the-line", share >= n.least, fmt.Sprint("at least ", n.least))
			})
		}
	}
}

func BenchmarkTwoRatesCallBesideItsOwnFlood(b *testing.B) {
	for _, d := range directions {
		b.Run(d.name, func(b *testing.B) {
			h := startTwoRates(b, "20mbit", "100mbit", homeDelay)
			h.client.iperf(h.server, serverIP, "-u -l 1448 -b 150M -t 30 "+d.option)
			lost := h.client.iperf(h.server, serverIP, "-u -l 172 -b 86k -t 10 "+d.option).client.iperfReport().End.Received.LostPackets
			report(b, float64(lost), "packets-lost", lost == 0, "0")
		})
	}
}

// The delay is a second router's, so the first cannot size its queues by it.
func BenchmarkTwoRatesAlone(b *testing.B) {
	for _, roundTrip := range []time.Duration{5 * time.Millisecond, 20 * time.Millisecond, 100 * time.Millisecond} {
		for d, rate := range []qdisc.Rate{20 * qdisc.Mbit, 100 * qdisc.Mbit} {
			b.Run(fmt.Sprintf("%v/%s", roundTrip, directions[d].name), func(b *testing.B) {
				l, far := newLab(b, "[upload]\nrate = '20mbit'\n[download]\nrate = '100mbit'"), newHost(b)
				l.server.sysctl("net.ipv4.ip_forward", "1")
				startRouter(b, writeConfig(b, fmt.Sprintf(`
					lan = [{tun = "inner", address = "10.1.0.1/24", netns = %q}]
					wan = {tun = "outer", address = "203.0.113.1/24", netns = %q}
					route = [{to = "198.51.100.0/24", via = "inner"}]
					link.delay = %q`, l.server.name, far.name, roundTrip/2)))
				percent := 100 * l.client.iperf(far, farIP, "-C cubic -t 30 "+directions[d].option).goodput() / possibleGoodput(rate)
				report(b, percent, "%-of-possible", percent >= 95, "at least 95")
			})
		}
	}
}

func BenchmarkCountingDrops(b *testing.B) {
	for _, countDrops := range []string{"false", "true"} {
		b.Run(countDrops, func(b *testing.B) {
			added, goodput := delayBehindALine(b, countDrops, 16*time.Second)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(milliseconds(added), "ms-added-median")
			b.ReportMetric(goodput/1e6, "Mbit/s")
		})
	}
}
