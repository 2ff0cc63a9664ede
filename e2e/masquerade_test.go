package e2e

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"qrouter/e2e/rig"
)

// kernelNAT puts the kernel's masquerade among the attach modes.
const kernelNAT rig.AttachMode = "masquerade"

// compareWithMasquerade runs a test on the kernel's NAT, which shows that it asks for the
// right thing, and in the attach modes. start brings that NAT up, with a forward of 8080 to the address.
func compareWithMasquerade(t *testing.T, forwardTo string, modes []rig.AttachMode, test func(t *testing.T, h *rig.Home, start func())) {
	for _, mode := range append([]rig.AttachMode{kernelNAT}, modes...) {
		t.Run(string(mode), func(t *testing.T) {
			h := mode.NewHome(t, rig.BothWays("50mbit")+strings.Replace(webForward, rig.HomeIP, forwardTo, 1))
			h.Server.Run("ip address add %s/32 dev lo", rig.FarIP)
			h.Gateway.Sysctl("net.ipv4.icmp_ratelimit", "0")
			h.Gateway.Sysctl("net.ipv4.neigh.eth0.retrans_time_ms", "100")
			h.Gateway.Sysctl("net.ipv4.neigh.eth1.retrans_time_ms", "100")
			test(t, h, func() {
				if mode != kernelNAT {
					h.Start()
					return
				}
				h.Masquerade()
				for _, chain := range []string{"in", "own"} {
					h.Gateway.Run("nft add rule ip nat %s ip daddr %s tcp dport 8080 dnat to %s:80", chain, rig.PublicIP, forwardTo)
				}
			})
		})
	}
}

var (
	wireOnly  = []rig.AttachMode{rig.Wire}
	bothModes = []rig.AttachMode{rig.Wire, rig.Routes}
)

func wantDialError(t *testing.T, from *rig.Host, address string, want syscall.Errno) {
	t.Helper()
	if _, err := from.TryDial(0, address, rig.Timeout/4); !errors.Is(err, want) {
		t.Errorf("dialling %s: %v, want %v", address, err, want)
	}
}

func wantSeen(t *testing.T, from *rig.Host, address, want string) {
	t.Helper()
	got := rig.ReadAll(t, from.Dial(0, address))
	if !strings.HasPrefix(got, want+" to") {
		t.Errorf("%s saw %s, want it from %s", address, got, want)
	}
}

// leaksLANAddress finds a LAN address in an IPv4 header, or in the one that an ICMP error quotes.
func leaksLANAddress(head []byte) bool {
	lan := netip.MustParseAddr(rig.HomeIP).AsSlice()[:3]
	return head[0] == 0x45 && (bytes.Contains(head[12:20], lan) || head[9] == 1 && len(head) >= 48 && bytes.Contains(head[40:48], lan))
}

func TestAnUnreachableForwardTargetIsReportedWithoutItsAddress(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, "192.168.1.9", wireOnly, func(t *testing.T, h *rig.Home, start func()) {
		start()
		wan := h.Server.Sniff("eth0")
		for _, from := range []*rig.Host{h.Server, h.Client, h.Gateway} {
			wantDialError(t, from, rig.PublicIP+":8080", syscall.EHOSTUNREACH)
		}
		n := rig.CountBy(wan, leaksLANAddress)[true]
		if n > 0 {
			t.Errorf("%d packets show the LAN", n)
		}
	})
}

func TestADeadWANIsReported(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, wireOnly, func(t *testing.T, h *rig.Home, start func()) {
		start()
		h.Gateway.Route("default via 198.51.100.77")
		wantDialError(t, h.Client, rig.FarIP+":7", syscall.EHOSTUNREACH)
		wantDialError(t, h.Gateway, rig.FarIP+":7", syscall.EHOSTUNREACH)
		h.Gateway.Run("ip route delete default")
		wantDialError(t, h.Client, rig.FarIP+":7", syscall.ENETUNREACH)
		h.Gateway.Run("ip -4 address flush dev eth0")
		wantDialError(t, h.Client, rig.ServerIP+":7", syscall.ENETUNREACH)
	})
}

func TestAnMTUOnTheWANsRouteIsHeeded(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, wireOnly, func(t *testing.T, h *rig.Home, start func()) {
		h.Gateway.Route("default via " + rig.ServerIP + " mtu 1400")
		start()
		rig.EchoThrough(t, h.Client, h.Server, rig.FarIP, 1<<20)
		rig.WantContains(t, h.Client.Run("ip route get %s", rig.FarIP), "mtu 1400")
	})
}

func TestAServerStartsOnAPortThatALANHostUses(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, wireOnly, func(t *testing.T, h *rig.Home, start func()) {
		start()
		const port = ":51820"
		peer := h.Server.UDP(rig.FarIP + ":7")
		remoteHost := h.Server.UDP(rig.ServerIP + ":7")
		client := h.Client.UDP(rig.HomeIP + port)
		exchange := func(from, to rig.UDPSocket, address string) (seenAs string) {
			t.Helper()
			from.Send(address, []byte("ping"))
			_, seenAs = to.Receive()
			to.Send(seenAs, []byte(from.LocalAddr().String()))
			got, _ := from.Receive()
			if string(got) != from.LocalAddr().String() {
				t.Errorf("%v got the reply for %s", from.LocalAddr(), got)
			}
			return seenAs
		}
		got := exchange(client, peer, rig.FarIP+":7")
		if got != rig.PublicIP+port {
			t.Fatalf("the client is seen as %s", got)
		}
		server := h.Gateway.UDP(rig.PublicIP + port)
		exchange(remoteHost, server, rig.PublicIP+port)
		// Each now turns to the other's peer, for whom the port is taken.
		for _, seenAs := range []string{exchange(server, peer, rig.FarIP+":7"), exchange(client, remoteHost, rig.ServerIP+":7")} {
			if seenAs == rig.PublicIP+port {
				t.Error("two flows look the same from outside")
			}
		}
		exchange(client, peer, rig.FarIP+":7")
		exchange(server, remoteHost, rig.ServerIP+":7")
	})
}

func TestEachDestinationSeesTheAddressThatTheKernelWouldUse(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, bothModes, func(t *testing.T, h *rig.Home, start func()) {
		const modem, alias = "192.168.100.1", "192.168.100.2"
		h.Server.Run("ip address add %s/24 dev eth0", modem)
		h.Gateway.Run("ip address add %s/24 dev eth0", alias)
		start()
		internet := h.Server.Serve(rig.FarIP+":7", rig.ReportEndpoints)
		page := h.Server.Serve(modem+":80", rig.ReportEndpoints)
		h.Client.Serve(rig.HomeIP+":80", rig.ReportEndpoints)
		for range 2 {
			rig.Eventually(t, "the route to the server", func() bool { return h.Client.Reaches(rig.FarIP) && usesAddress(h, rig.PublicIP) })
			wantSeen(t, h.Client, internet, rig.PublicIP)
			wantSeen(t, h.Client, page, alias)
			wantSeen(t, h.Gateway, page, alias)
			wantSeen(t, h.Server, rig.PublicIP+":8080", rig.ServerIP)
			h.Gateway.Run("ip address delete %s/24 dev eth0", rig.PublicIP) // the lease comes back behind the alias
			rig.Eventually(t, "the loss", func() bool { return usesAddress(h, alias) })
			h.Gateway.Run("ip address add %s/24 dev eth0", rig.PublicIP)
			h.Gateway.Route("default via " + rig.ServerIP)
		}
	})
}

func usesAddress(h *rig.Home, address string) bool {
	return h.Router.Process == nil || h.Router.Status().Sides[0].Address.Addr().String() == address
}

func TestAVPNOnTheGatewayWorks(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, wireOnly, func(t *testing.T, h *rig.Home, start func()) {
		const site = "192.168.7.5"
		far := h.AddThirdNetwork("vpn0")
		far.Run("ip address add %s/32 dev lo", site)
		h.Gateway.Sysctl("net.ipv4.ip_forward", "1")
		start()
		there := far.Serve(site+":7", rig.ReportEndpoints)
		here := h.Client.Serve(rig.HomeIP+":7", rig.ReportEndpoints)
		far.Route("default via " + rig.ThirdGatewayIP + " src " + site)
		h.Gateway.Run("ip rule add pref 5270 lookup 52")
		for _, route := range []string{"dev vpn0", "via " + rig.ThirdIP, "dev vpn0 table 52"} { // wg-quick, OpenVPN, Tailscale
			h.Gateway.Run("ip route add 192.168.7.0/24 %s", route)
			wantSeen(t, h.Client, there, rig.HomeIP)
			wantSeen(t, far, here, site)
			h.WantSeenAs(rig.ServerIP, rig.PublicIP)
			h.Gateway.Run("ip route delete 192.168.7.0/24 %s", route)
		}

		// A full tunnel with a kill switch: only the tunnel's own, marked packets may take the WAN.
		h.Gateway.Nft(`table ip vpn {
			chain out { type nat hook postrouting priority 100; oifname vpn0 masquerade; }
			chain outer { type route hook output priority -150; tcp dport 1194 meta mark set 1; }
		}`)
		h.Gateway.Sysctl("net.ipv4.conf.all.rp_filter", "0")
		h.Gateway.Route("default dev vpn0 table 52")
		for _, rule := range []string{"pref 5250 fwmark 1 lookup main", "pref 5260 lookup main suppress_prefixlength 0", "pref 5280 prohibit"} {
			h.Gateway.Run("ip rule add %s", rule)
		}
		wantSeen(t, h.Client, there, rig.ThirdGatewayIP)
		h.Gateway.Route("default dev vpn0 table 52 src " + rig.PublicIP)
		wantSeen(t, h.Gateway, h.Server.Serve(rig.FarIP+":1194", rig.ReportEndpoints), rig.PublicIP)
	})
}

func TestTheFirewallFiltersAsOnAnyRouter(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, wireOnly, func(t *testing.T, h *rig.Home, start func()) {
		mac := strings.Fields(h.Server.Run("ip -brief link show eth0"))[2]
		h.Gateway.Nft(`table inet strict {
			chain forward {
				type filter hook forward priority 0; policy drop;
				ct state invalid drop
				ct state established,related accept
				iifname eth1 oifname eth0 accept
				ip saddr ` + rig.NeighbourIP + ` reject with icmp admin-prohibited
				iifname eth0 ether saddr != ` + mac + ` drop
				ip daddr ` + rig.HomeIP + ` tcp dport 80 accept
			}
			chain input { type filter hook input priority 0; iifname != eth1 tcp dport 22 reject with tcp reset; iifname != eth1 udp dport 22 drop; }
		}`)
		start()
		h.Client.Serve(rig.HomeIP+":80", rig.Echo)
		for _, from := range []*rig.Host{h.Server, h.Client, h.Gateway} {
			rig.WantEcho(t, from.Dial(0, rig.PublicIP+":8080"), 1<<20)
		}
		for _, address := range []string{rig.ServerIP, rig.ServerIP6} {
			rig.EchoThrough(t, h.Client, h.Server, address, 1<<20)
		}
		ssh := h.Gateway.Serve(rig.PublicIP+":22", rig.Echo)
		rig.WantEcho(t, h.Client.Dial(0, ssh), 1000)
		wantDialError(t, h.Server, ssh, syscall.ECONNREFUSED)

		// Fragments go through the router, which has to hand them back by the LAN.
		service := h.Gateway.UDP(rig.PublicIP + ":22")
		h.Client.UDP(rig.HomeIP+":0").Send(rig.PublicIP+":22", make([]byte, 4000))
		got, _ := service.Receive()
		if len(got) != 4000 {
			t.Errorf("%d bytes arrived", len(got))
		}

		h.Client.Run("ip address add %s/24 dev eth0", rig.NeighbourIP)
		h.Client.Do(func() error {
			dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(rig.NeighbourIP)}, Timeout: rig.Timeout / 4}
			if _, err := dialer.Dial("tcp", rig.PublicIP+":8080"); !errors.Is(err, syscall.EHOSTUNREACH) {
				t.Errorf("a hairpin that the firewall forbids: %v", err)
			}
			return nil
		})
	})
}

// Not parallel: it keeps the processors busy.
func TestOneHostMakes20000ConnectionsInARow(t *testing.T) {
	h := rig.Wire.NewHome(t, "")
	h.Router = rig.AwaitRouter(h.Gateway.Start("prlimit --nofile=4096 %s run -c %s", rig.Binary, h.Config), h.Config)
	server := h.Server.Serve(rig.ServerIP+":7", func(net.Conn) {})
	h.Client.Do(func() error {
		for range 20_000 {
			conn, err := net.DialTimeout("tcp", server, rig.Timeout)
			if err != nil {
				return err
			}
			_, _ = conn.Read(make([]byte, 1)) // the server closes first
			_ = conn.Close()
		}
		return nil
	})
	s := h.Router.Status()
	if s.Flows < 10_000 || s.Drops["host_limit"]+s.Drops["no_port"] > 0 {
		t.Errorf("%d flows, and drops %v", s.Flows, s.Drops)
	}
	sockets := h.Gateway.Run("ss -Htuan") + h.Gateway.Run("ip rule show pref 4")
	if sockets != "" {
		t.Errorf("the tc/eBPF mode has a socket or a rule:\n%s", sockets)
	}
}
