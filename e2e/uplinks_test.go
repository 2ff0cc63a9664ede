package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

// routeOverUplink makes the third network an uplink: a standby one for IPv4, and in IPv6 the route to FarIP6.
func routeOverUplink(h *rig.Home, provider *rig.Host, device string) {
	provider.Run("ip address replace %s/32 dev lo", rig.FarIP)
	provider.Run("ip address replace %s/128 dev lo", rig.FarIP6)
	h.Gateway.Route("default via "+rig.ThirdIP+" metric 600", "default via "+rig.ThirdIP6+" metric 2000", rig.FarIP6+" via "+rig.ThirdIP6+" dev "+device)
}

// awaitGuard waits until the router's nftables table has some text.
func awaitGuard(h *rig.Home, text string) {
	h.Gateway.T.Helper()
	rig.Eventually(h.Gateway.T, text+" in the table", func() bool { return strings.Contains(h.Gateway.Run("nft list ruleset"), text) })
}

func wantNoGuard(h *rig.Home) {
	h.Gateway.T.Helper()
	rules := h.Gateway.Run("nft list ruleset")
	if strings.Contains(rules, "qrouter") {
		h.Gateway.T.Errorf("the table is left:\n%s", rules)
	}
}

func TestAnotherUplinkOpensNoFlowToTheLAN(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.NewHome(t, "")
		provider := h.AddThirdNetwork("wwan0")
		routeOverUplink(h, provider, "wwan0")
		before := h.Setup()
		h.Start()
		wantNoPing(t, provider, h.Client, rig.HomeIP, rig.HomeIP6)
		rig.EchoThrough(t, h.Client, provider, rig.FarIP6, 100_000)
		h.Gateway.Run("%s doctor -c %s", rig.Binary, h.Config)

		h.Gateway.Run("nft flush ruleset") // as a reload of the firewall does
		awaitGuard(h, "wwan0")
		h.Gateway.Run("ip route delete default metric 600")
		h.Gateway.Run("ip -6 route delete default metric 2000")
		wantNoPing(t, provider, h.Client, rig.HomeIP6)
		routeOverUplink(h, provider, "wwan0")

		h.Router.Stop(os.Kill)
		wantNoPing(t, provider, h.Client, rig.HomeIP6)
		h.Start()
		wantNoPing(t, provider, h.Client, rig.HomeIP6)
		h.Router.Finish()
		wantNoGuard(h)
		if len(h.Setup()) != len(before) { // the routes have another order
			h.WantSetup(before)
		}
	})
}

func TestAForgedLANSourceOnAnUplinkOpensNoFlow(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.NewHome(t, "")
		provider := h.AddThirdNetwork("wwan0")
		routeOverUplink(h, provider, "wwan0")
		provider.Sysctl("net.ipv6.ip_nonlocal_bind", "1")
		h.Start()
		const target, remote = "[" + rig.HomeIP6 + "]:5000", "[2001:db8:77::1]:6000"
		h.Gateway.Route("2001:db8:77::/64 via " + rig.ThirdIP6)
		lan := h.Client.Sniff("eth0")
		forger := provider.UDP(target)
		for from, to := range map[*rig.Host]string{provider: remote, h.Server: "[" + rig.ServerIP6 + "]:6000"} {
			forger.Send(to, nil)
			provider.Reaches(rig.ThirdGatewayIP6) // the gateway has handled what came before
			from.UDP(to).Send(target, nil)
		}
		wantNoUDP(t, h, lan)
	})
}

// wantNoUDP checks that a sniffer on the LAN has seen no UDP, by the time that later packets from the WAN have arrived.
func wantNoUDP(t *testing.T, h *rig.Home, lan *rig.Sniffer) {
	t.Helper()
	rig.EchoThrough(t, h.Client, h.Server, rig.ServerIP6, 10_000)
	n := rig.CountBy(lan, isUDP)[true]
	if n > 0 {
		t.Errorf("%d datagrams have reached the LAN", n)
	}
}

func isUDP(head []byte) bool {
	return head[0] == 0x45 && head[9] == 17 || head[0]>>4 == 6 && head[6] == 17
}

func TestThePortUnderTheWANOpensNoFlowToTheLAN(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.NewHome(t, "")
		modem := h.AddThirdNetwork("port0") // with an address, to manage the modem
		h.Gateway.Run("ip link delete eth0")
		h.Gateway.Run("ip link add eth0 link port0 type macvlan")
		h.Gateway.BringUp("eth0", rig.PublicIP+"/24")
		h.Start()
		wantNoPing(t, modem, h.Client, rig.HomeIP, rig.HomeIP6)
	})
}

func TestAnInterfaceWithoutAddressesOpensNoFlowToTheLAN(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.StartHome(t, "")
		h.Router.Stop(os.Kill)
		remote := h.AddThirdNetwork("port0")
		h.Gateway.Run("ip address flush dev port0 scope global")
		h.Gateway.Run("ip address add fe80::1/64 dev port0")
		remote.Route("default via fe80::1 dev eth0")
		wantNoPing(t, remote, h.Client, rig.HomeIP6)
		h.Start()
		wantNoPing(t, remote, h.Client, rig.HomeIP6)
	})
}

func TestTheHostsOwnNetworksStillReachTheLAN(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.StartHome(t, "")
		vpn := h.AddThirdNetwork("vpn0")
		rig.Eventually(t, "a ping from the VPN", func() bool { return vpn.Reaches(rig.HomeIP6) })
	})
}

func TestAnUplinkThatTheHostForwardedOverStaysOpen(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, wireOnly, func(t *testing.T, h *rig.Home, start func()) {
		site := h.AddThirdNetwork("vpn0") // a full tunnel without NAT
		site.Run("ip address add %s/32 dev lo", rig.FarIP)
		turnForwardingOn(h)
		h.Gateway.Route("128.0.0.0/1 via "+rig.ThirdIP, "2000::/3 via "+rig.ThirdIP6)
		start()
		wantSeen(t, h.Client, site.Serve(rig.FarIP+":7", rig.ReportEndpoints), rig.HomeIP)
		for _, address := range []string{rig.HomeIP, rig.HomeIP6} {
			rig.EchoThrough(t, site, h.Client, address, 10_000)
		}
	})
}

func TestNothingLeavesUntranslatedByABackupLine(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		for _, forwarding := range []string{"0", "1"} {
			t.Run("ip_forward="+forwarding, func(t *testing.T) {
				h := mode.NewHome(t, "")
				h.Gateway.Sysctl("net.ipv4.ip_forward", forwarding)
				provider := h.AddThirdNetwork("wwan0")
				routeOverUplink(h, provider, "wwan0")
				h.Start()
				h.Gateway.Run("ip route delete default via %s", rig.ServerIP)
				wantNoPing(t, h.Client, provider, rig.FarIP)
				h.Gateway.Run("ping -c 1 %s", rig.FarIP)
				h.Router.Await("out of wwan0, where nothing translates")
				rig.WantContains(t, h.Gateway.Start("%s doctor -c %s", rig.Binary, h.Config).Finished(), "PROBLEM  uplinks")
			})
		}
	})
}

// answerWithSource answers each datagram with the address that it came from.
func answerWithSource(server rig.UDPSocket) {
	go func() {
		for {
			_, from, err := server.ReadFromUDPAddrPort(make([]byte, 16))
			if err != nil {
				return
			}
			// With an RTT, a reply may be the first packet after the conntrack entry is deleted.
			time.Sleep(2 * time.Millisecond)
			_, _ = server.WriteToUDPAddrPort([]byte(from.Addr().Unmap().String()), from) // a loss shows at the client
		}
	}()
}

func TestAFlowFollowsItsRouteToAnUplinkThatMasquerades(t *testing.T) {
	t.Parallel()
	for name, move := range map[string]struct {
		standby, there, back string
		modes                []rig.AttachMode
	}{
		"the route is deleted":  {"metric 600", "ip route delete default via " + rig.ServerIP, "ip route add default via " + rig.ServerIP, bothModes},
		"the link goes down":    {"metric 600", "ip link set eth0 down", "", bothModes},
		"a VPN for one network": {"", "ip route add " + rig.FarIP + " via " + rig.ThirdIP, "ip route delete " + rig.FarIP, wireOnly},
		"a VPN takes over":      {"table 52", "ip rule add pref 100 to " + rig.FarIP + " lookup 52", "ip rule delete pref 100", bothModes},
	} {
		for _, mode := range move.modes {
			t.Run(name+"/"+string(mode), func(t *testing.T) {
				h := mode.NewHome(t, "")
				h.Server.Run("ip address add %s/32 dev lo", rig.FarIP)
				provider := h.AddThirdNetwork("wwan0")
				provider.Run("ip address add %s/32 dev lo", rig.FarIP)
				isVPN := strings.Contains(name, "VPN")
				if move.standby != "" {
					h.Gateway.Route("default via " + rig.ThirdIP + " " + move.standby)
				}
				h.Gateway.Sysctl("net.ipv4.ip_forward", "1")
				h.Gateway.Sysctl("net.ipv4.conf.all.rp_filter", "0")
				h.Gateway.Nft("table ip backup { chain out { type nat hook postrouting priority 100; oifname wwan0 masquerade; }; }")
				h.Start()
				answerWithSource(h.Server.UDP(rig.FarIP + ":5060"))
				answerWithSource(provider.UDP(rig.FarIP + ":5060"))
				phone := h.Client.UDP(rig.HomeIP + ":5060")
				awaitSource := func(want string) {
					t.Helper()
					rig.Eventually(t, "the flow to come from "+want, func() bool {
						phone.Send(rig.FarIP+":5060", nil)
						rig.Must(t, phone.SetReadDeadline(time.Now().Add(100*time.Millisecond)))
						answer := make([]byte, 64)
						n, _ := phone.Read(answer)
						return string(answer[:n]) == want
					})
				}
				awaitSource(rig.PublicIP)
				line := provider.Sniff("eth0")
				h.Gateway.Run("%s", move.there)
				awaitSource(rig.ThirdGatewayIP)
				n := rig.CountBy(line, leaksLANAddress)[true]
				if n > 0 && !isVPN { // a VPN may carry the LAN's addresses
					t.Errorf("%d packets have left untranslated", n)
				}
				if move.back != "" {
					h.Gateway.Run("%s", move.back)
					awaitSource(rig.PublicIP)
				}
			})
		}
	}
}

func TestASavedRulesetLoadsWhileTheInterfacesAreMissing(t *testing.T) {
	t.Parallel()
	h := rig.Wire.NewHome(t, "")
	routeOverUplink(h, h.AddThirdNetwork("wwan0"), "wwan0")
	h.Start()
	saved := h.Gateway.Run("nft list ruleset")
	rig.WantContains(t, saved, "table inet qrouter", "wwan0")
	rig.NewHost(t).Nft(saved)
}

func TestAGatewayRunsThoughItsTableIsRefused(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.NewHome(t, "")
		// Only the process that owns a table can change it, as long as it lives.
		owner := `(echo "add table inet qrouter { flags owner; }"; sleep 60) | nft -i`
		rig.Start(t, "ip", "netns", "exec", h.Gateway.Name, "sh", "-c", owner)
		awaitGuard(h, "flags owner")
		h.Start()
		h.WantSeenAs(rig.ServerIP, rig.PublicIP)
		const finding = "refuses qrouter's nftables table"
		rig.WantContains(t, fmt.Sprint(h.Router.Status().Findings), finding)
		rig.WantContains(t, h.Gateway.Start("%s doctor -c %s", rig.Binary, h.Config).Finished(), "PROBLEM", finding)
	})
}
