package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/daemon/control"
)

// Not parallel: it keeps the processors busy.
func TestEveryServiceAtOnceHasNoDataRace(t *testing.T) {
	rig.Need(t, "gcc")
	binary := filepath.Join(t.TempDir(), "qrouter")
	// Without the profile, the build shares its cache with the unit tests' -race build.
	build := rig.Start(t, "env", "CGO_ENABLED=1", "go", "build", "-race", "-pgo=off", "-o", binary, "../cmd/qrouter")
	build.Timeout = 10 * time.Minute
	build.Succeed()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) { runEveryService(t, mode, binary) })
}

// containerGateway is where the router relays DNS.
const containerGateway = "192.168.1.254"

// everyServiceConfig turns every service on. Its variants differ in what a reload can change.
func everyServiceConfig(mode rig.AttachMode, state, leaseFile string, variant int) string {
	return mode.Sides() + state + portMapping + controlByHTTP + fmt.Sprintf(`
		[container]
		gateway = %q
		[hosts]
		lease_file = %q
		[link]
		rate = "%dmbit"
		min_rate = "1mbit"
		[auto_rate]
		reflectors = %q
		[class.be]
		queue = %q
		[scenario]
		repeat = "200ms"
		[[step]]
		at = "100ms"
		link.delay = "2ms"
		`, containerGateway, leaseFile, 10+variant, rig.ServerIP, []string{"mfred", "fq_codel"}[variant])
}

// failOnRaceReports returns the GORACE setting under which any report fails the test, however that ends.
func failOnRaceReports(t *testing.T) string {
	dir := t.TempDir()
	t.Cleanup(func() {
		reports, err := os.ReadDir(dir)
		rig.Must(t, err)
		for _, report := range reports {
			text, err := os.ReadFile(filepath.Join(dir, report.Name()))
			rig.Must(t, err)
			t.Errorf("%s", text)
		}
	})
	return "GORACE=atexit_sleep_ms=0 log_path=" + dir + "/report"
}

func runEveryService(t *testing.T, mode rig.AttachMode, binary string) {
	gorace := failOnRaceReports(t)
	statePath, state := rig.StateIn(t, "100ms")
	leaseFile := rig.WriteConfig(t, "")
	h := mode.NewHome(t, "")
	h.Config = rig.WriteConfig(t, everyServiceConfig(mode, state, leaseFile, 0))

	h.Gateway.Start("dnsmasq --keep-in-foreground --conf-file=/dev/null --pid-file= --user=root --group= --no-resolv --no-hosts --bind-interfaces --listen-address=127.0.0.53 --host-record=server.test,%s", rig.ServerIP)
	h.Gateway.AwaitListener("t", 53)
	useResolver := "mount --bind " + rig.WriteConfig(t, "nameserver 127.0.0.53\n") + " /etc/resolv.conf"
	start := func() {
		run := fmt.Sprintf("ip netns exec %s env %q %s run -c %s", h.Gateway.Name, gorace, binary, h.Config)
		h.Router = rig.AwaitRouter(rig.StartPrepared(t, useResolver, run), h.Config)
	}
	// The commands run under the race detector too.
	qrouter := func(format string, args ...any) *rig.Process {
		words := strings.Fields(fmt.Sprintf(format, args...) + " -c " + h.Config)
		return rig.Start(t, append([]string{"ip", "netns", "exec", h.Gateway.Name, "env", gorace, binary}, words...)...)
	}
	start()

	h.Client.Iperf(h.Server, rig.ServerIP, "-C cubic -P 2 -t 600")
	h.Client.Iperf(h.Server, rig.ServerIP6, "-C cubic -P 2 -t 600 -R")
	capturePath := filepath.Join(t.TempDir(), "capture.pcapng")
	capture := qrouter("capture --snaplen 64 -w %s", capturePath)
	watch := qrouter("status --watch")
	capture.Await("capturing")

	const rounds = 8
	for round := range rounds {
		replaceFile(t, h.Config, everyServiceConfig(mode, state, leaseFile, round%2))
		replaceFile(t, leaseFile, fmt.Sprintf("1 02:00:00:00:00:02 %s laptop%d *\n", rig.HomeIP, round))
		addOrDelete := []string{"add", "delete"}[round%2]
		commands := []*rig.Process{
			qrouter("reload"),
			qrouter("set link.seed=%d", round),
			qrouter("rule add remote_port=%d dscp=AF21", 7000+round),
			qrouter("status"),
			qrouter("flows"),
			qrouter("flows --forget --proto icmp"),
			qrouter("capture --count 10"),
			h.Gateway.Start("curl -fsS --noproxy * http://%s/metrics http://%[1]s/busiest http://%[1]s/status", httpAddress),
			h.Gateway.Start("ip address %s 192.168.100.2/24 dev eth0", addOrDelete),
			h.Gateway.Start("nft %s table inet changes", addOrDelete),
			h.Client.Start("natpmpc -g %s -a %d %[2]d udp 600", rig.GatewayIP, 6000+round),
			h.Client.Start("upnpc -u http://%s:5351/gateway.xml -a %s %d %[3]d TCP", rig.GatewayIP, rig.HomeIP, 6000+round),
		}
		lookup := h.Client.Start("dig +short +timeout=10 %s @%s server.test", []string{"+notcp", "+tcp"}[round%2], containerGateway)
		if round%4 == 1 { // in the other rounds, auto rate has the line
			tune := qrouter("tune")
			tune.Await("Start a speed test")
			tune.Stop(syscall.SIGINT)
		}
		for _, command := range commands {
			command.Succeed()
		}
		rig.WantContains(t, lookup.Succeed(), rig.ServerIP)
	}

	// A service that did not run would have no race either.
	h.Gateway.Run("ip route delete default")
	for evidence, shows := range map[string]func(control.Status) bool{
		"a reflector's answer": func(s control.Status) bool { return s.AutoRate != nil && !s.AutoRate.Silent },
		"every lease":          func(s control.Status) bool { return len(s.Leases) == 2*rounds },
		"the scenario's steps": func(s control.Status) bool { return len(s.Steps) > 1 },
		"the host check":       func(s control.Status) bool { return hasFinding(s, "no default route") },
		"the host's last name": func(s control.Status) bool {
			return len(s.Leases) > 0 && s.Leases[0].Host == fmt.Sprint("laptop", rounds-1)
		},
		"traffic both ways": func(s control.Status) bool {
			return min(bestEffort(s.Upload).SentBytes, bestEffort(s.Download).SentBytes) > 1<<20
		},
	} {
		rig.Eventually(t, evidence, func() bool {
			var s control.Status
			rig.Must(t, json.Unmarshal([]byte(qrouter("status --json").Succeed()), &s))
			return shows(s)
		})
	}
	for _, path := range []string{statePath, capturePath} {
		if info, err := os.Stat(path); err != nil || info.Size() == 0 {
			t.Errorf("nothing was written to %s: %v", path, err)
		}
	}

	// It stops under traffic, with readers attached, and starts from the saved flows and leases.
	h.Router.Finish()
	capture.Wait()
	watch.Stop(syscall.SIGINT)
	start()
	h.Router.Await(`"restored"`)
	h.Router.Finish()
}

// replaceFile lets no reader see a part of the text.
func replaceFile(t *testing.T, path, text string) {
	t.Helper()
	rig.Must(t, os.WriteFile(path+".next", []byte(text), 0o644))
	rig.Must(t, os.Rename(path+".next", path))
}
