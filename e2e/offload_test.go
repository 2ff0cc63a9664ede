package e2e

import (
	"strings"
	"syscall"
	"testing"

	"qrouter/e2e/rig"
)

func TestTheFirewallSeesEachDatagram(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		const burst, last = 50, "last"
		h := mode.StartHome(t, "")
		client := h.Client.UDP(rig.HomeIP + ":5000")
		server := h.Server.UDP(rig.ServerIP + ":7")
		client.Send(rig.ServerIP+":7", nil)
		_, public := server.Receive()
		h.Gateway.Nft(`table inet test {
			chain forward { type filter hook forward priority 0; ip daddr ` + rig.HomeIP + ` udp length 108 counter drop; }
		}`)
		// A stopped router finds the whole burst waiting, which is when it could merge.
		rig.Must(t, h.Router.Cmd.Process.Signal(syscall.SIGSTOP))
		for range burst {
			server.Send(public, make([]byte, 100))
		}
		rig.Must(t, h.Router.Cmd.Process.Signal(syscall.SIGCONT))
		server.Send(public, []byte(last))
		got, _ := client.Receive()
		rules := h.Gateway.Run("nft list table inet test")
		if string(got) != last || !strings.Contains(rules, "packets 50 ") {
			t.Errorf("%d bytes have arrived through:\n%s", len(got), rules)
		}
	})
}

func TestTheLargestMTUsLoseNothingInSilence(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, bothModes, func(t *testing.T, h *rig.Home, start func()) {
		h.Gateway.Run("ip link set eth1 mtu 65000")
		for _, host := range []*rig.Host{h.Client, h.Gateway, h.Server} {
			host.Run("ip link set eth0 mtu 65000")
		}
		start()
		for _, host := range []*rig.Host{h.Client, h.Gateway} {
			for _, address := range []string{rig.ServerIP, rig.ServerIP6} {
				h.Server.Run("ip route flush cache")
				h.Server.Run("ip -6 route flush cache")
				rig.EchoThrough(t, host, h.Server, address, 1<<20)
				rig.Eventually(t, "a long ping, once its path MTU is known", func() bool {
					return host.Start("ping -c 1 -W 0.5 -s 30000 %s", address).Wait() == 0
				})
			}
		}
	})
}
