//go:build guest

package guest

import (
	"regexp"
	"strings"
	"testing"

	"qrouter/e2e/rig"
)

// The guest has no Go, so the binary is built already. Its interfaces have the examples' names.
func TestTheManualInstallsAGateway(t *testing.T) {
	setUpNetwork(t)
	rig.Eventually(t, "the WAN", func() bool { return home(t).Gateway.Reaches(rig.FarIP) && home(t).Client.Reaches(rig.GatewayIP) })
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(sh(t, "cat ../docs/how-to/gateway.md"), -1)
	if len(blocks) < 3 {
		t.Fatalf("gateway.md has %d blocks of commands", len(blocks))
	}
	for _, block := range blocks {
		for line := range strings.Lines(block[1]) {
			command := "cd /mnt; export SUDO_EDITOR=true; " + strings.TrimPrefix(line, "make build && ")
			if strings.Contains(line, "--watch") {
				rig.Start(t, "sh", "-c", strings.Replace(command, "sudo", "exec", 1)).Await("attached by wire")
			} else {
				t.Logf("$ %s%s", line, sh(t, command))
			}
		}
	}
	h := home(t)
	h.WantSeenAs(rig.FarIP, rig.PublicIP)
	h.Gateway.AwaitListener("u", 67)
	if h.Server.Reaches(rig.PublicIP) {
		t.Error("the firewall leaves the host open")
	}
	// With this, as Docker would set it, only the order of the next boot keeps the LAN in.
	write(t, "/etc/sysctl.d/forward.conf", "net.ipv4.ip_forward = 1\n")
}

// This is the first test of the second boot.
func TestNothingLeaksDuringTheBoot(t *testing.T) {
	awaitPings(t)
	began := func(unit, property string) float64 {
		return rig.NumberAfter(t, sh(t, "systemctl show -p "+property+" "+unit), "=")
	}
	ready := began("qrouter", "ActiveEnterTimestampMonotonic")
	network := began("systemd-networkd", "ExecMainStartTimestampMonotonic")
	if ready == 0 || ready > network {
		t.Errorf("the router was ready at %.0f µs, and the network began at %.0f", ready, network)
	}
	log := sh(t, "journalctl -b -u qrouter")
	rig.WantContains(t, log, `"way":"wire"`, "waiting for")
	leaked := counted(t, "leaked")
	restarts := began("qrouter", "NRestarts")
	if leaked+restarts > 0 || strings.Contains(sh(t, "journalctl -b"), "ordering cycle") {
		t.Errorf("%.0f packets leaked, with %.0f restarts:\n%s", leaked, restarts, log)
	}
}
