package bench

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
)

// startLab returns the time until a lab's command runs, and the memory of the lab's processes then.
// Each router has a delay and two hosts.
func startLab(b *testing.B, network string) (seconds, megabytes float64) {
	began := time.Now()
	p := rig.Start(b, rig.Binary, "lab", "-c", rig.WriteConfig(b, network), "sh", "-c", "echo up; cat /proc/$PPID/smaps_rollup /proc/1/smaps_rollup; echo done; exec sleep 60")
	p.Await("up")
	seconds = time.Since(began).Seconds()
	p.Await("done")
	megabytes = p.ProcValue("smaps_rollup", "\nPss:") / 1000
	for _, rollup := range strings.Split(p.Output(), "\nRss:")[1:] {
		megabytes += rig.NumberAfter(b, rollup, "\nPss:") / 1000
	}
	p.Stop(syscall.SIGTERM)
	// The kernel clears the namespaces away in the background, and makes no new one meanwhile.
	for range 3 {
		time.Sleep(300 * time.Millisecond)
		rig.Start(b, "unshare", "--net", "true").Succeed()
	}
	return seconds, megabytes
}

func BenchmarkLabStart(b *testing.B) {
	homes := func(n int) (network string) {
		for i := range n {
			network += fmt.Sprintf("[router.r%d]\nlink.delay = '5ms'\n[host.a%[1]d]\nbehind = 'r%[1]d'\n[host.b%[1]d]\nbehind = 'r%[1]d'\n", i)
		}
		return network
	}
	networks := []string{"[router.a]\n[router.b]\n[host]\nalice.behind = 'a'\nbob.behind = 'b'\nserver = {}", homes(50), homes(100)}
	var times, sizes [3][]float64
	for range 5 {
		for i, network := range networks {
			seconds, megabytes := startLab(b, network)
			times[i] = append(times[i], seconds)
			sizes[i] = append(sizes[i], megabytes)
		}
	}
	target.AtMost(0.3).Noise(0.1).Check(b, rig.Median(times[0]), "s-5-nodes")
	target.AtMost(5).Check(b, rig.Median(times[1]), "s-150-nodes")
	target.AtMost(300).Check(b, rig.Median(sizes[1]), "MB-150-nodes")
	target.AtMost(2.2).Noise(0.3).Check(b, rig.Median(times[2])/rig.Median(times[1]), "x-time-of-twice")
	target.AtMost(2.2).Check(b, rig.Median(sizes[2])/rig.Median(sizes[1]), "x-memory-of-twice")
}
