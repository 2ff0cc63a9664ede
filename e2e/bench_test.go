package e2e

import (
	"context"
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/config"
	"qrouter/internal/daemon"
	"qrouter/qdisc"
)

// These benchmarks run once each (-benchtime 1x). Each reports its figures, and
// fails if they miss their target.

var directions = []struct{ name, option string }{{"upload", ""}, {"download", "-R"}}

func report(b *testing.B, value float64, unit string, met bool, target string) {
	b.Helper()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(value, unit)
	if !met {
		b.Errorf("MISSED: %.4g %s; the target is %s", value, unit, target)
	}
}

// possibleGoodput is what is left after the IP and TCP headers, with timestamps.
func possibleGoodput(rate qdisc.Rate) float64 { return float64(rate) * 1448 / 1500 }

func BenchmarkGoodput(b *testing.B) {
	for _, rate := range []qdisc.Rate{qdisc.Mbit, 10 * qdisc.Mbit, 100 * qdisc.Mbit, qdisc.Gbit} {
		for _, d := range directions {
			b.Run(fmt.Sprintf("%v/%s", rate, d.name), func(b *testing.B) {
				l := newLab(b, bothWays(rate.String()))
				transfer := l.iperf("-C cubic -t 10 " + d.option)
				percent := 100 * transfer.goodput() / possibleGoodput(rate)
				// The first packet leaves before its time is up: 0.1% of the slowest transfer.
				report(b, percent, "%-of-possible", 95 <= percent && percent < 100.2, "95 to 100")
			})
		}
	}
}

func BenchmarkEFPingUnderLoad(b *testing.B) {
	for _, d := range directions {
		b.Run(d.name, func(b *testing.B) {
			l := newLab(b, bothWays("20mbit"))
			transfer := l.iperf("-C cubic -P 4 -t 12 " + d.option)
			time.Sleep(time.Second)
			times := l.client.ping("-Q 0xb8 -i 0.02 -c 500 " + serverIP)
			b.ReportMetric(100*transfer.goodput()/possibleGoodput(20*qdisc.Mbit), "%-load")
			b.ReportMetric(milliseconds(median(times)), "ms-median")
			b.ReportMetric(milliseconds(times[len(times)-1]), "ms-max")
			p99 := milliseconds(times[len(times)*99/100])
			report(b, p99, "ms-p99", p99 < 3 && len(times) == 500, "under 3, and no loss")
		})
	}
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// BenchmarkAllocations runs the router inside the test, to count its allocations on real devices.
func BenchmarkAllocations(b *testing.B) {
	for name, settings := range map[string]string{"unshaped": "", "1gbit": bothWays("1gbit")} {
		b.Run(name, func(b *testing.B) {
			l := &lab{client: newHost(b), server: newHost(b)}
			cfg, err := config.Parse("bench", []byte(labConfig(l.client, l.server, settings)))
			if err != nil {
				b.Fatal(err)
			}
			router, err := daemon.Open(cfg, zerolog.Nop(), nil)
			if err != nil {
				b.Fatal(err)
			}
			defer func() { must(b, router.Close()) }()
			ctx, stop := context.WithCancel(b.Context())
			stopped := make(chan error, 1)
			go func() { stopped <- router.Run(ctx) }()

			transfer := l.iperf("-C cubic -t 6")
			var before, after runtime.MemStats
			time.Sleep(2 * time.Second) // the pool grows to the longest queue
			runtime.ReadMemStats(&before)
			time.Sleep(3 * time.Second)
			runtime.ReadMemStats(&after)
			transfer.goodput()
			stop()
			if err := <-stopped; err != nil {
				b.Fatal(err)
			}
			millions := float64(router.Stats().Received.Packets) / 2 / 1e6 // half the transfer was watched
			perMillion := float64(after.Mallocs-before.Mallocs) / millions
			report(b, perMillion, "allocs/Mpacket", perMillion < 100, "under 100")
		})
	}
}
