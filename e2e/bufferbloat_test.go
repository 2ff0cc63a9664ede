package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/daemon/control"
	"qrouter/internal/service"
)

// bloatedLine is a home whose modem carries 10 Mbit/s each way, and queues for 400 ms. The far host is beyond it.
type bloatedLine struct {
	*rig.Home
	far *rig.Host
}

func newBloatedLine(t *testing.T, rate, settings string) bloatedLine {
	h := rig.StartHome(t, fmt.Sprintf("[link]\nrate = %q\noverhead = 14\n%s", rate, settings))
	far := (&rig.Lab{Server: h.Server}).AddFarHost(1500)
	for _, device := range []string{"eth0", "far0"} {
		h.Server.Run("tc qdisc add dev %s root tbf rate 10mbit burst 4k latency 400ms", device)
	}
	return bloatedLine{h, far}
}

func (l bloatedLine) await(state service.LineState) (status control.Status) {
	rig.Eventually(l.Router.T, "a line that is "+string(state), func() bool {
		status = l.Router.Status()
		if status.Line.State == service.LineBad && state != service.LineBad {
			l.Router.T.Fatal(status.Line.Verdict)
		}
		return status.Line.State == state
	})
	return status
}

func TestARateThatIsTooHighGetsAWarningAndTheRightOneNone(t *testing.T) {
	t.Parallel()
	for direction, options := range map[string]string{"upload": "", "download": "-R"} {
		t.Run(direction, func(t *testing.T) {
			t.Parallel()
			l := newBloatedLine(t, "12mbit", "")
			start := time.Now()
			l.Client.Iperf(l.far, rig.FarIP, "-C cubic -P 4 -t 120 "+options)
			status := l.await(service.LineBad)
			t.Logf("after %v: %s", time.Since(start), status.Line.Verdict)
			suggested := status.Line.SuggestedUploadBits + status.Line.SuggestedDownloadBits
			if suggested < 7e6 || suggested > 10e6 || !strings.Contains(status.Line.Verdict, "set "+direction+".rate") || len(status.Findings) != 1 {
				t.Fatalf("%+v, %v", status.Line, status.Findings)
			}
			l.Router.Ask("set", fmt.Sprint(direction, ".rate=", suggested)).Succeed()
			rig.Eventually(t, "a good line", func() bool {
				status = l.Router.Status()
				return status.Line.State == service.LineGood
			})
			t.Logf("after %v: %s", time.Since(start), status.Line.Verdict)
			if used := status.Upload.LinkBits + status.Download.LinkBits; used < suggested*8/10 || len(status.Findings) > 0 {
				t.Errorf("%v of %v is in use; %v", used, suggested, status.Findings)
			}
		})
	}
}

func TestOneSlowServerIsNotTheLinesFault(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]string{"beside a ping": "", "beside a reflector": "[auto_rate]\nreflectors = ['" + rig.ServerIP + "']\n"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := newBloatedLine(t, "9500kbit", settings)
			l.Server.Run("tc qdisc replace dev far0 root tbf rate 8mbit burst 4k latency 400ms")
			if settings == "" {
				l.Client.Start("ping -w 120 %s", rig.ServerIP)
			}
			l.Client.Iperf(l.far, rig.FarIP, "-C cubic -P 4 -t 120")
			l.await(service.LineGood)
			if rtt := rig.Median(l.Client.Ping("-c 3 -i 0.2 " + rig.FarIP)); rtt < 60*time.Millisecond {
				t.Errorf("the server's RTT is only %v, so the test shows nothing", rtt)
			}
		})
	}
}
