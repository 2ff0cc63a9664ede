package e2e

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/qdisc"
)

func TestTheLinkDelaysAndARuleAddsToThat(t *testing.T) {
	l := rig.NewLab(t, "[link]\ndelay = '10ms'\n[[rule]]\nremote = '198.51.100.3'\ndelay = '100ms'")
	l.Server.Run("ip address add 198.51.100.3/24 dev wan0")
	near := l.Client.Ping("-c 5 -i 0.01 " + rig.ServerIP)
	far := l.Client.Ping("-c 5 -i 0.01 198.51.100.3")
	if near[0] < 20*time.Millisecond || near[0] > 200*time.Millisecond || far[0] < 220*time.Millisecond {
		t.Errorf("RTTs of %v, and with the rule %v", near, far)
	}
}

func TestATransferSurvivesABadLink(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, `[link]
		rate = "100mbit"
		delay = "1ms"
		jitter = "0.5ms"
		loss = "0.5%"
		burst_start = "0.1%"
		reorder = "1%"
		reorder_delay = "2ms"
		duplicate = "1%"
		corrupt = "1%"`)
	rig.EchoThrough(t, l.Client, l.Server, rig.ServerIP, 4<<20)
	// Whole GSO packets would be lost some forty segments at a time.
	up := l.Router.Finish()["upload be"]
	if up.Drops["link_loss"] < 5 || up.Drops["link_loss"] > up.Offered/20 {
		t.Errorf("%+v", up)
	}
	rig.WantContains(t, l.Server.Run("nstat -as TcpInCsumErrors"), "TcpInCsumErrors")
}

func TestTheRateFollowsATrace(t *testing.T) {
	l := &rig.Lab{Client: rig.NewHost(t), Server: rig.NewHost(t)}
	config := rig.WriteConfig(t, rig.LabConfig(l.Client, l.Server, "[upload]\ntrace = 'cell.trace'\n"+rig.BurstFIFO))
	rig.Must(t, os.WriteFile(filepath.Join(filepath.Dir(config), "cell.trace"), []byte("1\n1\n2\n12\n"), 0o644)) // 4 Mbit/s
	rig.StartRouter(t, config)
	arrivals := l.Client.UDP(rig.ClientIP+":0").Burst(rig.ServerIP+":4000", l.Server.UDP(rig.ServerIP+":4000"))
	rig.WantRate(t, "the trace", arrivals, 1500, 4*qdisc.Mbit)
	var gaps []time.Duration
	for i := range arrivals[1:] {
		gaps = append(gaps, arrivals[i+1]-arrivals[i])
	}
	usual := rig.Median(gaps)
	if usual > 2*time.Millisecond { // an even rate would make it 3 ms
		t.Errorf("the packets do not come in the trace's groups: the usual gap is %v", usual)
	}
}
