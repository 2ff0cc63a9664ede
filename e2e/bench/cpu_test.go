package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

// machineBusy returns the processor time of everything, since the kernel's forwarding belongs to no process.
func machineBusy(t testing.TB) time.Duration {
	raw, err := os.ReadFile("/proc/stat")
	rig.Must(t, err)
	var user, nice, system, idle, waiting, hardIRQ, softIRQ int64
	_, err = fmt.Sscanf(string(raw), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &waiting, &hardIRQ, &softIRQ)
	rig.Must(t, err)
	return time.Duration(user+nice+system+hardIRQ+softIRQ) * 10 * time.Millisecond
}

func busy(p *rig.Process) (sum time.Duration) {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", p.Cmd.Process.Pid))
	rig.Must(p.T, err)
	for _, thread := range threads {
		sum += time.Duration(p.ProcValue("task/"+filepath.Base(thread)+"/schedstat", ""))
	}
	return sum
}
