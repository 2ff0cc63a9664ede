//go:build guest

package guest

import (
	"testing"

	"qrouter/e2e/rig"
)

func TestRestartsOfNetworkdLeakNothing(t *testing.T) {
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		watchForLeaks(t)
		if mode == rig.Routes { // the example firewall is for the tc/eBPF mode
			withoutFirewall(t)
		}
		reconfigure(t, "[wan]", "[wan]\nattach = '"+string(mode)+"'")
		for range 6 {
			sh(t, "systemctl reset-failed; systemctl restart systemd-networkd") // it counts starts
			awaitPings(t)
		}
		sh(t, "systemctl stop qrouter; systemctl restart systemd-networkd; ping -c 1 127.0.0.1")
		rig.Eventually(t, "the host", func() bool { return home(t).Gateway.Reaches(rig.FarIP) && home(t).Client.Reaches(rig.GatewayIP) })
		sh(t, "systemctl start qrouter")
		awaitPings(t)
	})
}

// This also shows that the sniffer can see a leak.
func TestWithoutItsSettingNetworkdStillLeavesTheLocalRule(t *testing.T) {
	const setting = "/usr/local/lib/systemd/networkd.conf.d/qrouter.conf"
	reconfigure(t, "[wan]", "[wan]\nattach = 'routes'")
	sh(t, "mv "+setting+" /tmp; systemctl stop qrouter; systemctl restart systemd-networkd")
	t.Cleanup(func() { sh(t, "mv /tmp/qrouter.conf "+setting+"; systemctl restart systemd-networkd") })
	before := counted(t, "leaked")
	rig.Eventually(t, "the loss of the guard", func() bool { return counted(t, "leaked") > before })
	sh(t, "ping -c 1 127.0.0.1")
	rig.WantContains(t, sh(t, "qrouter down; ip rule"), "restored", "0:\tfrom all lookup local")
}

func TestTheWatchdogReplacesAFrozenRouter(t *testing.T) {
	watchForLeaks(t)
	h := home(t)
	awaitPings(t)
	ssh := h.Gateway.Serve(rig.PublicIP+":22", rig.Echo)
	pid := sh(t, "systemctl show -p MainPID qrouter")
	sh(t, "systemctl kill --signal STOP qrouter")
	rig.WantEcho(t, h.Client.Dial(0, ssh), 1000)
	awaitPings(t)
	if sh(t, "systemctl show -p MainPID qrouter") == pid {
		t.Error("it is the same process")
	}
	rig.WantContains(t, sh(t, "journalctl -b -u qrouter"), "Watchdog timeout")
}
