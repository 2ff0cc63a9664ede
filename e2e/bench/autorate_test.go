package bench

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
	"qrouter/packet"
	"qrouter/qdisc"
)

const autoRateSettings = "[link]\nrate = '50mbit'\nmin_rate = '5mbit'\n" + rig.Reflectors

// watchLine returns the latency under load for a while, at the median and the 95th percentile, and what the modem carries meanwhile.
func watchLine(v *rig.VaryingLine, direction int, seconds int) (median, late float64, carried qdisc.Rate) {
	sent := func() (bytes uint64, at float64) {
		s := v.Modem.Status()
		return []uint64{s.Upload.Classes[packet.BestEffort].SentBytes, s.Download.Classes[packet.BestEffort].SentBytes}[direction], s.UptimeSeconds
	}
	before, began := sent()
	times := v.Client.Ping(fmt.Sprintf("-i 0.02 -w %d %s", seconds, rig.FarIP))
	after, ended := sent()
	const rtt = 20 * time.Millisecond
	return milliseconds(rig.Median(times) - rtt), milliseconds(times[len(times)*95/100] - rtt), qdisc.Rate(8 * float64(after-before) / (ended - began))
}

func BenchmarkAutoRateOnAStep(b *testing.B) {
	for i, d := range directions {
		b.Run(d.name, func(b *testing.B) {
			v := rig.NewVaryingLine(b, "rate = '40mbit'", autoRateSettings)
			v.Client.Iperf(v.Far, rig.FarIP, "-C cubic -P 4 -t 60 "+d.option)
			time.Sleep(8 * time.Second)
			v.Modem.Ask("set", "link.rate=20mbit").Succeed()
			time.Sleep(2700 * time.Millisecond) // a status takes the rest of three
			median, late, carried := watchLine(v, i, 8)
			b.ReportMetric(median, "ms-added-median")
			target.AtMost(15).Noise(2).Check(b, late, "ms-added-p95-from-3s")
			target.AtLeast(80).Check(b, 100*float64(carried)/20e6, "%-used-from-3s")
			v.Modem.Ask("set", "--reset").Succeed()
			time.Sleep(7500 * time.Millisecond)
			_, _, carried = watchLine(v, i, 2)
			target.AtLeast(90).Noise(2).Check(b, 100*float64(carried)/40e6, "%-used-by-10s")
		})
	}
}

// The line changes each 2 s, as a mobile one may.
func BenchmarkAutoRateOnATrace(b *testing.B) {
	megabits := []int{30, 34, 40, 36, 24, 16, 12, 10, 14, 20, 26, 32, 38, 22, 28}
	var trace strings.Builder
	for step, rate := range megabits {
		for chance, n := 1, rate*2e6/12000; chance <= n; chance++ {
			fmt.Fprintln(&trace, 2000*step+2000*chance/n)
		}
	}
	path := b.TempDir() + "/trace"
	rig.Must(b, os.WriteFile(path, []byte(trace.String()), 0o644))
	for name, settings := range map[string]string{"auto": autoRateSettings, "fixed-at-the-mean": rig.BothWays("24mbit"), "fixed-at-the-least": rig.BothWays("9500kbit")} {
		b.Run(name, func(b *testing.B) {
			v := rig.NewVaryingLine(b, fmt.Sprintf("rate = '40mbit'\n[download]\ntrace = %q", path), settings)
			v.Client.Iperf(v.Far, rig.FarIP, "-C cubic -P 4 -t 60 -R")
			time.Sleep(2 * time.Second)
			median, late, carried := watchLine(v, 1, 2*len(megabits))
			b.ReportMetric(median, "ms-added-median")
			b.ReportMetric(late, "ms-added-p95")
			b.ReportMetric(float64(carried)/1e6, "Mbit/s")
		})
	}
}

func BenchmarkAckFilterOnDSL(b *testing.B) {
	for _, on := range []string{"false", "true"} {
		b.Run(on, func(b *testing.B) {
			h := rig.StartHome(b, "[link]\nprofile = 'dsl'\n[upload]\nack_filter = "+on)
			up := h.Client.Iperf(h.Server, rig.ServerIP, "-C cubic -P 4 -O 4 -t 16")
			down := h.Client.Iperf(h.Server, rig.ServerIP, "-C cubic -P 4 -O 4 -t 16 -R")
			b.ReportMetric(up.Goodput()/1e6, "Mbit/s-up")
			b.ReportMetric(down.Goodput()/1e6, "Mbit/s-down")
		})
	}
}
