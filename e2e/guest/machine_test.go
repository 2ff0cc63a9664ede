//go:build guest

// Package guest tests the installed router under Debian's own kernel and systemd. It
// changes the machine, so it runs only in the one that e2e/guest/run boots. It may import anything.
package guest

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/internal/daemon/control"
)

func TestMain(m *testing.M) {
	if _, err := os.Stat("/etc/systemd/system/errand.service"); err != nil {
		fmt.Fprintln(os.Stderr, "this is not the guest: run `make test-guest`")
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func sh(t testing.TB, script string) string {
	t.Helper()
	p := rig.Start(t, "sh", "-ec", script)
	p.Timeout = 3 * rig.Timeout
	return p.Succeed()
}

func write(t testing.TB, path, text string) {
	t.Helper()
	rig.Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	rig.Must(t, os.WriteFile(path, []byte(text), 0o644))
}

// networkScript creates the veth pairs before anything else starts. The client pings the
// server from then on, and the server records whatever shows a LAN address.
const networkScript = `
for host in client server; do ip netns add $host; ip -n $host link set lo up; done
ip netns attach gateway 1
ip link add eth0 type veth peer name eth0 netns server
ip link add eth1 address 02:00:00:00:00:01 type veth peer name eth0 netns client
ip -n server address add 198.51.100.2/24 dev eth0
ip -n server address add 203.0.113.2/32 dev lo
ip -n client address add 192.168.1.2/24 dev eth0
for host in client server; do ip -n $host link set eth0 up; done
ip -n client route add default via 192.168.1.1
ip -n client neighbour add 192.168.1.1 lladdr 02:00:00:00:00:01 dev eth0
ip netns exec server nft -f - <<END
table ip sniffer {
	counter leaked {}
	counter pings {}
	chain in { type filter hook prerouting priority -300; ip saddr 192.168.0.0/16 counter name leaked; icmp type echo-request counter name pings; }
}
END
ip netns exec client ping -q -i 0.02 203.0.113.2 >/dev/null 2>&1 &
`

// setUpNetwork gives the machine the network that the manual assumes, from the next boot on too.
func setUpNetwork(t testing.TB) {
	write(t, "/etc/cables", networkScript)
	write(t, "/etc/systemd/system/cables.service", "[Unit]\nDefaultDependencies=no\nBefore=sysinit.target qrouter.service systemd-networkd.service\n"+
		"[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=/bin/sh -e /etc/cables\n[Install]\nWantedBy=sysinit.target\n")
	write(t, "/etc/systemd/network/eth0.network", "[Match]\nName=eth0\n[Network]\nAddress=198.51.100.1/24\nGateway=198.51.100.2\n")
	write(t, "/etc/systemd/network/eth1.network", "[Match]\nName=eth1\n[Network]\nAddress=192.168.1.1/24\n")
	sh(t, "systemctl enable --now cables; systemctl restart systemd-networkd")
}

func home(t testing.TB) *rig.Home {
	return &rig.Home{Client: &rig.Host{T: t, Name: "client"}, Gateway: &rig.Host{T: t, Name: "gateway"}, Server: &rig.Host{T: t, Name: "server"}}
}

func counted(t testing.TB, name string) float64 {
	return rig.NumberAfter(t, home(t).Server.Run("nft list counter ip sniffer %s", name), "packets")
}

func awaitPings(t testing.TB) {
	t.Helper()
	before := counted(t, "pings")
	rig.Eventually(t, "the client's pings", func() bool { return counted(t, "pings") > before+5 })
}

// watchForLeaks fails the test if the server sees a LAN address before it ends.
func watchForLeaks(t testing.TB) {
	before := counted(t, "leaked")
	t.Cleanup(func() {
		n := counted(t, "leaked") - before
		if n > 0 {
			t.Errorf("%.0f packets left untranslated", n)
		}
		if t.Failed() {
			t.Log(sh(t, "journalctl -b -n 30 -o short-monotonic -u qrouter"))
		}
	})
}

func status(t testing.TB) (s control.Status) {
	t.Helper()
	rig.Must(t, json.Unmarshal([]byte(sh(t, "qrouter status --json")), &s))
	return s
}

const configPath = "/etc/qrouter/config.toml"

// reconfigure restarts the router with some words of its config replaced, until the test ends.
func reconfigure(t testing.TB, oldAndNew ...string) {
	before := sh(t, "cat "+configPath)
	t.Cleanup(func() {
		write(t, configPath, before)
		sh(t, "systemctl restart qrouter")
	})
	write(t, configPath, strings.NewReplacer(oldAndNew...).Replace(before))
	sh(t, "systemctl restart qrouter")
}
