package e2e

import (
	"fmt"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/testpacket"
)

func TestTheServerSeesOnlyTheWANAddress(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, rig.BothWays("50mbit"))
	sniffer := l.Server.Sniff("wan0")
	for _, options := range []string{"-t 1", "-t 1 -R", "-t 1 -u"} {
		transfer := l.Iperf(options)
		if transfer.Goodput() == 0 {
			t.Errorf("%s: nothing arrived", options)
		}
		peer := transfer.Server.IperfReport().Start.Connected[0].RemoteHost
		if peer != rig.PublicIP {
			t.Errorf("%s: the server's peer is %s", options, peer)
		}
	}
	rig.WantContains(t, l.Client.Run("ping -c 1 %s", rig.ServerIP), "ttl=63")
	sources := rig.CountBy(sniffer, func(head []byte) string { return header.IPv4(head).SourceAddress().String() })
	if len(sources) != 1 || sources[rig.PublicIP] == 0 {
		t.Errorf("sources on the WAN: %v", sources)
	}
}

func TestTwoHostsUseOneSourcePort(t *testing.T) {
	t.Parallel()
	second := rig.NewHost(t)
	l := rig.NewLab(t, rig.SecondLAN(second))
	for _, options := range []string{"--cport 40000 -t 1 -b 10M", "--cport 40000 -t 1 -u -R"} {
		ports := map[int]bool{}
		for _, transfer := range []rig.Transfer{l.Iperf(options), second.Iperf(l.Server, rig.ServerIP, options)} {
			if transfer.Goodput() == 0 {
				t.Errorf("%s: nothing arrived", options)
			}
			ports[transfer.Server.IperfReport().Start.Connected[0].RemotePort] = true
		}
		if len(ports) != 2 || !ports[40000] {
			t.Errorf("%s: the server saw ports %v, want 40000 and another", options, ports)
		}
	}
	rig.WantContains(t, second.Run("ping -c 1 %s", rig.ClientIP), "from "+rig.ClientIP, "ttl=63")
}

// Not parallel: it keeps the processors busy.
func TestALargeTransferKeepsItsHash(t *testing.T) {
	for name, settings := range map[string]string{
		"unshaped":         "",
		"shaped":           rig.BothWays("1gbit"),
		"marked, dropped":  rig.BothWays("1gbit") + "[class.af1]\nlimit = '64p'\n[[rule]]\ndscp = 'AF11'",
		"offloads off WAN": "offload = false",
	} {
		t.Run(name, func(t *testing.T) {
			l := rig.NewLab(t, settings)
			rig.EchoThrough(t, l.Client, l.Server, rig.ServerIP, 64<<20)
			rig.EchoThrough(t, l.Client, l.Server, rig.ServerIP6, 16<<20)
		})
	}
}

func TestUnsolicitedAndSpoofedPacketsAreDroppedAndCounted(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "")
	lan, wan := l.Client.Sniff("lan0"), l.Server.Sniff("wan0")
	l.Client.Inject("lan0", testpacket.Spec{Src: "172.16.0.2:1", Dst: rig.ServerIP + ":9"}.Raw())
	l.Server.Inject("wan0", testpacket.Spec{Src: rig.ServerIP + ":1", Dst: rig.PublicIP + ":9"}.Raw(), testpacket.Spec{Src: rig.ServerIP + ":1", Dst: rig.ClientIP + ":9"}.Raw())

	l.Client.Run("ping -c 1 %s", rig.ServerIP) // follows them through both devices
	rig.Eventually(t, "the ping on both sides", func() bool { return len(lan.Seen()) > 0 && len(wan.Seen()) > 0 })
	drops := l.Router.Finish()[""].Drops
	if drops["spoofed"] != 1 || drops["unsolicited"] != 2 || len(lan.Seen()) != 1 || len(wan.Seen()) != 1 {
		t.Errorf("drops %v; %d packets reached the LAN and %d the WAN", drops, len(lan.Seen()), len(wan.Seen()))
	}
}

func TestRoutersCanBeChained(t *testing.T) {
	t.Parallel()
	client := rig.NewHost(t)
	middle := rig.NewHost(t)
	server := rig.NewHost(t)
	middle.Sysctl("net.ipv4.ip_forward", "1")
	rig.StartRouter(t, rig.WriteConfig(t, fmt.Sprintf(`
		lan = [{tun = "lan0", address = "10.0.0.1/24", netns = %q}]
		wan = {tun = "inner", address = "10.1.0.1/24", netns = %q}
		nat.enabled = false`, client.Name, middle.Name)))
	rig.StartRouter(t, rig.WriteConfig(t, fmt.Sprintf(`
		lan = [{tun = "outer", address = "10.2.0.1/24", netns = %q}]
		wan = {tun = "wan0", address = "198.51.100.1/24", netns = %q}
		route = [{to = "10.0.0.0/24", via = "outer"}]`, middle.Name, server.Name)))

	rig.WantContains(t, client.Run("ping -c 1 %s", rig.ServerIP), "ttl=61")
	rig.WantContains(t, middle.Run("ping -c 1 %s", rig.ClientIP), "from "+rig.ClientIP)
	rig.EchoThrough(t, client, server, rig.ServerIP, 8<<20)
}
