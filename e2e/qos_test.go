package e2e

import (
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/e2e/rig"
	"qrouter/qdisc"
)

func tos(head []byte) uint8 {
	if header.IPVersion(head) == header.IPv6Version {
		class, _ := header.IPv6(head).TOS()
		return class
	}
	return head[1]
}

func dscp(head []byte) uint8 { return tos(head) >> 2 }

func TestDSCPsAreSeenOnTheFarSide(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, rig.BothWays("20mbit")+"[[rule]]\nproto = 'udp'\nlan_port = 5060\ndscp = 'EF'")
	lan, wan := l.Client.Sniff("lan0"), l.Server.Sniff("wan0")
	l.Iperf("-u -t 1 --cport 5060").Goodput()
	l.Iperf("-u -t 1 --cport 5060 -R").Goodput()
	l.Client.Run("ping -c 1 -Q %d %s", 34<<2|1, rig.ServerIP)

	type kind struct{ proto, tos uint8 }
	for side, sniffer := range map[string]*rig.Sniffer{"LAN": lan, "WAN": wan} {
		kinds := func() map[kind]int {
			return rig.CountBy(sniffer, func(head []byte) kind { return kind{header.IPv4(head).Protocol(), tos(head)} })
		}
		rig.Eventually(t, "the ping, with its DSCP and ECN bits", func() bool { return kinds()[kind{1, 34<<2 | 1}] == 1 })
		seen := kinds()
		if seen[kind{17, 46 << 2}] < 20 || seen[kind{17, 0}] > 0 || seen[kind{6, 0}] == 0 {
			t.Errorf("%s: packets by protocol and TOS: %v", side, seen)
		}
	}
}

func TestColoursAreSeenOnTheFarSide(t *testing.T) {
	// The user may send 1 Mbit/s and sends 5. Were the class's contract no lower, all yellow would be promoted.
	l := rig.NewLab(t, rig.BothWays("20mbit")+"[class.af2]\ncontract = '500kbit'\nuser_contract = '1mbit'\n[[rule]]\nproto = 'udp'\ndscp = 'AF21'")
	for options, sniffer := range map[string]*rig.Sniffer{"": l.Server.Sniff("wan0"), "-R": l.Client.Sniff("lan0")} {
		l.Iperf("-u -b 5M -t 3 " + options).Goodput()
		seen := rig.CountBy(sniffer, dscp)
		green, yellow, red := seen[18], seen[20], seen[22]
		if green < 20 || yellow < 20 || red < green+yellow {
			t.Errorf("iperf3 %s: %d green, %d yellow, %d red", options, green, yellow, red)
		}
	}
}

func TestEachDirectionHasItsOwnRate(t *testing.T) {
	l := rig.NewLab(t, "[upload]\nrate = '2mbit'\n[download]\nrate = '8mbit'\n"+rig.BurstFIFO)
	client := l.Client.UDP(rig.ClientIP + ":4000")
	server := l.Server.UDP(rig.ServerIP + ":4000")
	rig.WantRate(t, "upload", client.Burst(rig.ServerIP+":4000", server), 1500, 2*qdisc.Mbit)
	rig.WantRate(t, "download", server.Burst(rig.PublicIP+":4000", client), 1500, 8*qdisc.Mbit)
	for _, options := range []string{"", "-R"} {
		l.Iperf("-u -b 20M -t 1 " + options).Goodput()
	}
	all := l.Router.Finish()
	for _, name := range []string{"upload be", "download be"} {
		class := all[name]
		dropped := 0
		for _, n := range class.Drops {
			dropped += n
		}
		if dropped == 0 || class.Offered != class.Sent+dropped+class.Queued {
			t.Errorf("%s: %+v", name, class)
		}
	}
}

func TestECNMarksReachTheReceiver(t *testing.T) {
	l := rig.NewLab(t, rig.BothWays("10mbit")+"[class.be]\necn = true")
	l.Client.Sysctl("net.ipv4.tcp_ecn", "1")
	sniffer := l.Server.Sniff("wan0")
	l.Iperf("-C cubic -t 3 -P 2").Goodput()
	marked := rig.CountBy(sniffer, func(head []byte) uint8 { return tos(head) & 3 })[3]
	counted := l.Router.Finish()["upload be"].ECNMarks
	if marked == 0 || counted < marked {
		t.Errorf("%d packets arrived marked, the router counted %d", marked, counted)
	}
}
