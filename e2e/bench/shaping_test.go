package bench

import (
	"context"
	"fmt"
	"runtime"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/config"
	"qrouter/internal/daemon"
	"qrouter/internal/fortests/target"
	"qrouter/qdisc"
)

var directions = []struct{ name, option string }{{"upload", ""}, {"download", "-R"}}

// possibleGoodput is what is left after the IP and TCP headers, with timestamps.
func possibleGoodput(rate qdisc.Rate) float64 { return float64(rate) * 1448 / 1500 }

func BenchmarkGoodput(b *testing.B) {
	for _, rate := range []qdisc.Rate{qdisc.Mbit, 10 * qdisc.Mbit, 100 * qdisc.Mbit, qdisc.Gbit} {
		for _, d := range directions {
			b.Run(fmt.Sprintf("%v/%s", rate, d.name), func(b *testing.B) {
				l := rig.NewLab(b, rig.BothWays(rate.String()))
				transfer := l.Iperf("-C cubic -t 10 " + d.option)
				percent := 100 * transfer.Goodput() / possibleGoodput(rate)
				// The first packet leaves before its time is up: 0.1% of the slowest transfer.
				target.Between(95, 100.2).Noise(1).Check(b, percent, "%-of-possible")
			})
		}
	}
}

func BenchmarkEFPingUnderLoad(b *testing.B) {
	for _, d := range directions {
		b.Run(d.name, func(b *testing.B) {
			l := rig.NewLab(b, rig.BothWays("20mbit"))
			transfer := l.Iperf("-C cubic -P 4 -t 12 " + d.option)
			time.Sleep(time.Second)
			times := l.Client.Ping("-Q 0xb8 -i 0.02 -c 500 " + rig.ServerIP)
			b.ReportMetric(100*transfer.Goodput()/possibleGoodput(20*qdisc.Mbit), "%-load")
			b.ReportMetric(milliseconds(rig.Median(times)), "ms-median")
			b.ReportMetric(milliseconds(times[len(times)-1]), "ms-max")
			p99 := milliseconds(times[len(times)*99/100])
			target.AtMost(3).Noise(2).Check(b, p99, "ms-p99")
			target.AtMost(0).Check(b, float64(500-len(times)), "pings-lost")
		})
	}
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// BenchmarkAllocations runs the router inside the test, to count its allocations on real devices.
func BenchmarkAllocations(b *testing.B) {
	for name, settings := range map[string]string{"unshaped": "", "1gbit": rig.BothWays("1gbit")} {
		b.Run(name, func(b *testing.B) {
			l := &rig.Lab{Client: rig.NewHost(b), Server: rig.NewHost(b)}
			cfg, err := config.Parse("bench", []byte(rig.LabConfig(l.Client, l.Server, settings)))
			if err != nil {
				b.Fatal(err)
			}
			d, err := daemon.Open(cfg, daemon.Options{})
			if err != nil {
				b.Fatal(err)
			}
			defer func() { rig.Must(b, d.Close()) }()
			router := d.Router
			ctx, stop := context.WithCancel(b.Context())
			stopped := make(chan error, 1)
			go func() { stopped <- router.Run(ctx) }()

			l.Iperf("-u -l 30000 -b 3G -t 1").Goodput() // the pool grows to the longest queue
			transfer := l.Iperf("-C cubic -t 6")
			var before, after runtime.MemStats
			time.Sleep(2 * time.Second)
			earlier := router.Stats().Received.Packets
			runtime.ReadMemStats(&before)
			time.Sleep(3 * time.Second)
			runtime.ReadMemStats(&after)
			watched := router.Stats().Received.Packets - earlier
			transfer.Goodput()
			stop()
			if err := <-stopped; err != nil {
				b.Fatal(err)
			}
			millions := float64(watched) / 1e6
			perMillion := float64(after.Mallocs-before.Mallocs) / millions
			target.AtMost(100).Check(b, perMillion, "allocs/Mpacket")
		})
	}
}
