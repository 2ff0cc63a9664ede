package bench

import (
	"path/filepath"
	"syscall"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
)

func BenchmarkIdleMemory(b *testing.B) {
	const measure = "idle MB"
	var s scores
	resident := func(q build) (path, float64) {
		p := q.tunPath(b, 0)
		defer p.forwarder.Stop(syscall.SIGTERM)
		return p, p.forwarder.ProcValue("status", "VmRSS:") / 1024
	}
	_, megabytes := resident(current())
	for _, q := range inTurns(knownMissRounds, []build{current(), released()}) {
		// Most of it is pages of the executable, whose number depends on how the file came into the page cache.
		fresh := filepath.Join(b.TempDir(), "qrouter")
		rig.Start(b, "install", q.binary, fresh).Succeed()
		q.binary = fresh
		p, megabytes := resident(q)
		s.add(measure, p, megabytes)
	}
	b.ReportMetric(0, "ns/op")
	target.AtMost(30).CheckKnownMiss(b, megabytes, "MB-idle", accepting(acceptedIdleMemory, s.besideRelease(measure, "tun", target.Lower)))
}
