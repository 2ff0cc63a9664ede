//go:build guest

package guest

import (
	"strings"
	"testing"

	"qrouter/e2e/rig"
)

// It has a boot of its own, after the others, and begins by removing what `make install` has put there.
func TestThePackageInstallsUpgradesAndGoes(t *testing.T) {
	h := home(t)
	sh(t, "systemctl disable --now qrouter; qrouter down; rm -r /usr/local/bin/qrouter /usr/local/lib/systemd /etc/qrouter; dpkg -i /mnt/qrouter_1.0_*.deb")
	state := sh(t, "systemctl is-active qrouter || true")
	if state != "inactive\n" {
		t.Errorf("without a config it is %s", state)
	}
	sh(t, "(cat /usr/share/doc/qrouter/gateway.toml; echo '[port_mapping]'; echo 'enabled = true') >/etc/qrouter/config.toml; systemctl enable --now qrouter")
	awaitPings(t)
	conn := h.Client.Dial(0, h.Server.Serve(rig.FarIP+":0", rig.Echo))
	pid := sh(t, "systemctl show -p MainPID qrouter")
	rig.WantEcho(t, conn, 1000)
	requester := h.Client.UDP(rig.HomeIP + ":0")
	requester.Send(rig.GatewayIP+":5351", []byte{0, 2, 0, 0, 20, 0, 20, 0, 0, 0, 10, 0}) // NAT-PMP, under the unit's limits
	requester.Receive()

	sh(t, "dpkg -i /mnt/qrouter_1.1_*.deb")
	if sh(t, "systemctl show -p MainPID qrouter") == pid || len(status(t).Leases) != 1 {
		t.Errorf("after the upgrade: %+v", status(t).Leases)
	}
	rig.WantEcho(t, conn, 1000)

	sh(t, "dpkg --purge qrouter; test -e /etc/qrouter/config.toml")
	left := sh(t, "tc filter show dev eth0 egress; ip link; find /etc/systemd /usr/bin /usr/lib/systemd /var/lib -name '*qrouter*'")
	if strings.Contains(left, "qr") {
		t.Errorf("this is left:\n%s", left)
	}
}
