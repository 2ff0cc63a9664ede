package bench

import (
	"bufio"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
)

// BenchmarkCostOfWatching alternates half-seconds with and without a watcher
// during one unshaped transfer, since the machine's speed drifts by more than is to be measured.
// The result for "nothing" is the noise. The target is checked in package router.
func BenchmarkCostOfWatching(b *testing.B) {
	rig.Need(b, "curl")
	for name, watcher := range map[string]string{
		"nothing":         "sleep 60",
		"status":          "$Q status --watch -c $C",
		"dashboard":       "for page in status busiest metrics; do curl -s --rate 2/s 'http://127.0.0.1:9810/'$page'?[1-999]' & done; wait",
		"flows":           "$Q flows -c $C; sleep 60",
		"capture":         "$Q capture -c $C",
		"stalled-capture": "$Q capture -c $C | sleep 60",
	} {
		b.Run(name, func(b *testing.B) {
			rig.Start(b, "ip", "link", "set", "lo", "up").Succeed()
			l := rig.NewLabWithFlows(b, 10_000, "[control]\nhttp = '127.0.0.1:9810'")
			l.Iperf("-C cubic -t 600")
			rate := func() float64 {
				time.Sleep(150 * time.Millisecond) // for the watcher to start or end
				before := bytesWritten(l.Router)
				start := time.Now()
				time.Sleep(600 * time.Millisecond)
				return (bytesWritten(l.Router) - before) / time.Since(start).Seconds()
			}
			var ratios []float64
			for without := rate(); len(ratios) < 15; {
				cmd := exec.Command("sh", "-c", watcher)
				cmd.Env = append(os.Environ(), "Q="+rig.Binary, "C="+l.Router.Config)
				cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
				rig.Must(b, cmd.Start())
				with := rate()
				_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
				_ = cmd.Wait()
				after := rate()
				ratios = append(ratios, 2*with/(without+after))
				without = after
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(100*(1-rig.Median(ratios)), "%-cost")
		})
	}
}

// bytesWritten asks the kernel, so that the measuring does not go through the router.
func bytesWritten(d rig.RouterProcess) float64 { return d.ProcValue("io", "wchar:") }

func BenchmarkListingAMillionFlows(b *testing.B) {
	const flows = 1_000_000
	l := rig.NewLabWithFlows(b, flows, "")
	cmd := exec.Command(rig.Binary, "flows", "-c", l.Router.Config)
	began := time.Now()
	out, err := cmd.StdoutPipe()
	rig.Must(b, err)
	rig.Must(b, cmd.Start())
	rows := -1
	for lines := bufio.NewScanner(out); lines.Scan(); {
		rows++
		if rows == 1 {
			b.ReportMetric(milliseconds(time.Since(began)), "ms-to-first-row")
		}
	}
	rig.Must(b, cmd.Wait())
	b.ReportMetric(time.Since(began).Seconds(), "s")
	target.Between(flows, flows).Check(b, float64(rows), "rows")
}
