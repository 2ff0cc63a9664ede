package e2e

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"qrouter/e2e/rig"
)

func TestTheExampleRunsAsItIs(t *testing.T) {
	t.Parallel()
	l := &rig.Lab{Client: rig.NewNamedHost(t, "client"), Server: rig.NewNamedHost(t, "server")}
	for _, signal := range []os.Signal{syscall.SIGINT, syscall.SIGTERM} {
		l.Router = rig.StartRouter(t, "../config.toml.example")
		for _, address := range []string{"10.0.0.1", rig.PublicIP, rig.ServerIP} {
			l.Client.Run("ping -c 1 %s", address)
		}
		l.Server.Run("ping -c 1 %s", rig.PublicIP)
		if l.Iperf("-t 1").Goodput() == 0 {
			t.Error("nothing arrived")
		}
		code := l.Router.Stop(signal)
		if code != 0 {
			t.Errorf("exit code %d after %v", code, signal)
		}
		wantNoDevice(l.Client)
		wantNoDevice(l.Server)
	}
}

func wantNoDevice(h *rig.Host) {
	h.T.Helper()
	left := h.Run("ip link show type tun")
	if left != "" {
		h.T.Errorf("left behind: %s", left)
	}
}

func TestAFailedStartSaysWhatToDoAndLeavesNothing(t *testing.T) {
	t.Parallel()
	client, server := rig.NewHost(t), rig.NewHost(t)
	good := rig.LabConfig(client, server, "")
	server.Run("ip tuntap add taken mode tap")
	busy := rig.NewHost(t)
	busy.Run("ip route add default dev lo")
	for name, c := range map[string]struct{ config, preparation, prefix, want string }{
		"no TUN driver":     {good, rig.WithoutTUN, "", "modprobe tun"},
		"no CAP_NET_ADMIN":  {good, "true", "setpriv --bounding-set -net_admin", "--cap-add NET_ADMIN"},
		"no CAP_SYS_ADMIN":  {good, "true", "setpriv --bounding-set -sys_admin", "--cap-add SYS_ADMIN"},
		"no namespace":      {rig.LabConfig(&rig.Host{Name: "absent"}, server, ""), "true", "", "ip netns add absent"},
		"name taken":        {strings.Replace(good, "wan0", "taken", 1), "true", "", "a device of that name exists"},
		"a default already": {rig.LabConfig(busy, server, ""), "true", "", "has a route to 0.0.0.0/0 already"},
	} {
		p := rig.StartPrepared(t, c.preparation, fmt.Sprintf("%s %s run -c %s", c.prefix, rig.Binary, rig.WriteConfig(t, c.config)))
		if p.Wait() != 1 || !strings.Contains(p.Stderr.String(), c.want) {
			t.Errorf("%s: want %q, got:\n%s", name, c.want, p.Output())
		}
		wantNoDevice(client)
		wantNoDevice(busy)
		links := server.Run("ip link show")
		if strings.Contains(links, "wan0") {
			t.Errorf("%s left behind: %s", name, links)
		}
	}
}

func TestADeletedDeviceEndsTheRouterWithAReason(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "")
	l.Client.Run("ip link delete lan0")
	if l.Router.Wait() != 1 {
		t.Error("exit code is not 1")
	}
	rig.WantContains(t, l.Router.Output(), "device lan0 was deleted")
	wantNoDevice(l.Server)
}

func TestCheckNeedsNoPrivileges(t *testing.T) {
	t.Parallel()
	check := func(args ...string) *rig.Process {
		return rig.Start(t, append([]string{"setpriv", "--bounding-set", "-all", rig.Binary, "check", "-c"}, args...)...)
	}
	rig.WantContains(t, check("../config.toml.example").Succeed(), "valid")
	rig.WantContains(t, check("../config.toml.example", "--print").Succeed(), "[download.class.af1]", `queue = "rio"`)
	bad := check(rig.WriteConfig(t, "[upload]\nrate = '20mbps'"))
	if bad.Wait() != 1 {
		t.Error("exit code is not 1")
	}
	rig.WantContains(t, bad.Stderr.String(), "config.toml:2: upload.rate:", "wan.tun: is missing")
}

func TestTheDemoNeedsNoRootAndNoOtherProgram(t *testing.T) {
	p := rig.StartPrepared(t, rig.WithOpenTUN, rig.AsNobody+" env PATH= "+rig.Binary+" demo")
	report := p.Succeed()
	rig.WantContains(t, p.Stderr.String(), "plain FIFO: 50%", "full pipeline: 100%")

	const rateBefore, delayBefore, rateAfter, delayAfter = 0, 2, 3, 5
	row := func(name string) (figures []float64) {
		line := regexp.MustCompile(`(?m)^` + name + `.*$`).FindString(report)
		for _, text := range regexp.MustCompile(`\d+\.\d+`).FindAllString(line, -1) {
			figure, _ := strconv.ParseFloat(text, 64) // the pattern has checked it
			figures = append(figures, figure)
		}
		if len(figures) != 6 {
			t.Fatalf("no row for %s:\n%s", name, report)
		}
		return figures
	}
	voice := row("voice")
	video := row("video")
	tcp := row("3 TCP")
	flood := row("UDP flood")
	if voice[delayAfter] > voice[delayBefore]/4 || video[delayAfter] > video[delayBefore]/4 ||
		tcp[rateAfter] < tcp[rateBefore] || flood[rateAfter] > flood[rateBefore] {
		t.Errorf("the pipeline does no better:\n%s", report)
	}
}
