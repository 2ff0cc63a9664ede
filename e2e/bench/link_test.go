package bench

import (
	"fmt"
	"math"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
	"qrouter/qdisc"
)

func BenchmarkDelay(b *testing.B) {
	for _, delay := range []time.Duration{time.Millisecond, 10 * time.Millisecond, 50 * time.Millisecond, 200 * time.Millisecond} {
		b.Run(delay.String(), func(b *testing.B) {
			l := rig.NewLab(b, fmt.Sprintf("[link]\ndelay = %q", delay))
			var pings []time.Duration
			for range 21 {
				pings = append(pings, l.Client.PingOnce(rig.ServerIP))
			}
			over := milliseconds(rig.Median(pings) - 2*delay)
			target.Between(-0.3, 0.3).Noise(0.1).Check(b, over, "ms-over")
		})
	}
}

func BenchmarkLoss(b *testing.B) {
	for _, percent := range []float64{0.1, 1, 10} {
		b.Run(fmt.Sprint(percent), func(b *testing.B) {
			// iperf3 opens the stream with a single datagram, and this seed does not lose it.
			l := rig.NewLab(b, fmt.Sprintf("[upload]\nloss = '%v%%'\nseed = 1", percent))
			sum := l.Iperf("-u -l 100 -b 16M -t 4 -w 2M").Client.IperfReport().End.Received
			p := percent / 100
			n := float64(sum.Packets)
			measured := float64(sum.LostPackets) / n
			b.ReportMetric(100*measured, "%-lost")
			sigmas := (measured - p) / math.Sqrt(p*(1-p)/n)
			target.Between(-3, 3).Check(b, sigmas, "standard-errors-off")
		})
	}
}

func enlargeSocketBuffers(h *rig.Host) {
	h.Sysctl("net.ipv4.tcp_rmem", "4096 131072 134217728")
	h.Sysctl("net.ipv4.tcp_wmem", "4096 131072 134217728")
}

func BenchmarkLongFatLink(b *testing.B) {
	for _, d := range directions {
		b.Run(d.name, func(b *testing.B) {
			l := rig.NewLab(b, "[link]\nrate = '1gbit'\ndelay = '50ms'")
			enlargeSocketBuffers(l.Client)
			enlargeSocketBuffers(l.Server)
			percent := 100 * l.Iperf("-C cubic -O 5 -t 20 "+d.option).Goodput() / float64(qdisc.Gbit)
			target.AtLeast(90).Noise(3).Check(b, percent, "%-of-rate")
		})
	}
}

func BenchmarkExecShaped(b *testing.B) {
	for _, d := range directions {
		b.Run(d.name, func(b *testing.B) {
			goodput := rig.NewSite(b, false).Iperf("--rate 10mbit --delay 10ms", "-C cubic -t 10 "+d.option).Goodput()
			percent := 100 * goodput / possibleGoodput(10*qdisc.Mbit)
			target.AtLeast(90).Noise(1).Check(b, percent, "%-of-possible")
		})
	}
}

func BenchmarkExecUnshaped(b *testing.B) {
	for _, d := range directions {
		b.Run(d.name, func(b *testing.B) {
			s := rig.NewSite(b, false)
			peers := []path{slirpPath(s), pastaPath(s, 1500), pastaPath(s, 65520)}
			rates := map[string][]float64{}
			for range 3 {
				options := "-C cubic -t 2 " + d.option
				rates["exec"] = append(rates["exec"], s.Iperf("", options).Goodput())
				for _, peer := range peers {
					rates[peer.name] = append(rates[peer.name], peer.iperf(options).Goodput())
				}
			}
			b.ReportMetric(0, "ns/op")
			for name, samples := range rates {
				b.ReportMetric(rig.Median(samples)/1e9, "Gbit/s-"+name)
			}
		})
	}
}
