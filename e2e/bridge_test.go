package e2e

import (
	"bytes"
	"net/netip"
	"os"
	"testing"

	"qrouter/e2e/rig"
)

// bridgeTheWAN makes eth0 a bridge with the port port0, and has br_netfilter on, as Docker does.
func bridgeTheWAN(t *testing.T, h *rig.Home) {
	if _, err := os.Stat("/proc/sys/net/bridge"); err != nil {
		rig.SkipOrFail(t, "the module br_netfilter is not loaded")
	}
	h.Gateway.Sysctl("net.bridge.bridge-nf-call-iptables", "1")
	h.Gateway.Run("ip address flush dev eth0")
	h.Gateway.Run("ip link set eth0 down")
	h.Gateway.Run("ip link set eth0 name port0")
	h.Gateway.Run("ip link add eth0 type bridge")
	h.Gateway.Run("ip link set port0 master eth0 up")
	h.Gateway.BringUp("eth0", rig.PublicIP+"/24", "2001:db8::1/64")
	h.Gateway.Route("default via "+rig.ServerIP, "default via "+rig.ServerIP6)
	rig.Eventually(t, "the bridge", func() bool { return h.Gateway.Reaches(rig.ServerIP) && h.Gateway.Reaches(rig.ServerIP6) })
}

func TestContainersWorkWhereTheWANIsABridge(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, bothModes, func(t *testing.T, h *rig.Home, start func()) {
		bridgeTheWAN(t, h)
		container := h.AddThirdNetwork("docker0")
		turnForwardingOn(h)
		h.Gateway.Nft(`table inet docker {
			chain out { type nat hook postrouting priority 100; iifname docker0 oifname eth0 masquerade; }
			chain in { type nat hook prerouting priority -100; fib daddr type local tcp dport 8443 dnat ip to ` + rig.ThirdIP + `:443; }
		}`)
		start()
		wan := h.Server.Sniff("eth0")
		container.Serve(rig.ThirdIP+":443", rig.Echo)
		h.Client.Serve(rig.HomeIP+":80", rig.Echo)
		for _, from := range []*rig.Host{h.Client, container, h.Gateway} {
			rig.EchoThrough(t, from, h.Server, rig.FarIP, 200_000)
			rig.EchoThrough(t, from, h.Server, rig.ServerIP6, 200_000)
		}
		for _, port := range []string{":8080", ":8443"} {
			rig.WantEcho(t, h.Server.Dial(0, rig.PublicIP+port), 200_000)
		}
		private := netip.MustParseAddr(rig.ThirdIP).AsSlice()
		n := rig.CountBy(wan, func(head []byte) bool {
			return head[0] == 0x45 && bytes.Equal(head[12:16], private) || leaksLANAddress(head)
		})[true]
		if n > 0 {
			t.Errorf("%d packets have left untranslated", n)
		}
		if h.Router.Process == nil {
			return
		}
		h.Router.Stop(os.Kill)
		rig.EchoThrough(t, container, h.Server, rig.FarIP, 10_000)
		wantLANFailsClosed(t, h)
		h.Gateway.Run("%s down", rig.Binary)
		left := h.Gateway.Run("tc filter show dev port0 ingress")
		if left != "" {
			t.Errorf("the port still has %s", left)
		}
	})
}

func TestDoctorNamesABridgeThatFiltersTaggedFrames(t *testing.T) {
	t.Parallel()
	h := rig.Wire.NewHome(t, "")
	bridgeTheWAN(t, h)
	h.Gateway.Run("%s doctor -c %s", rig.Binary, h.Config)
	h.Gateway.Sysctl("net.bridge.bridge-nf-filter-vlan-tagged", "1")
	rig.WantContains(t, h.Gateway.Start("%s doctor -c %s", rig.Binary, h.Config).Finished(), "PROBLEM  bridge", "filter-vlan-tagged")
}
