package e2e

import (
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"

	"qrouter/e2e/rig"
)

// udpRoundTrip sends a datagram and its reply, and returns the source that the receiver saw.
func udpRoundTrip(from, to rig.UDPSocket, address string) netip.AddrPort {
	from.T.Helper()
	from.Send(address, nil)
	_, seenAs := to.Receive()
	to.Send(seenAs, []byte(from.LocalAddr().String()))
	got, _ := from.Receive()
	if string(got) != from.LocalAddr().String() {
		from.T.Errorf("%v got the reply for %s", from.LocalAddr(), got)
	}
	return netip.MustParseAddrPort(seenAs)
}

func TestTheFirstUserOfALowPortKeepsIt(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, wireOnly, func(t *testing.T, h *rig.Home, start func()) {
		const ike = rig.FarIP + ":500"
		h.Client.Run("ip address add %s/24 dev eth0", rig.NeighbourIP)
		start()
		peer := h.Server.UDP(ike)
		first := udpRoundTrip(h.Client.UDP(rig.HomeIP+":500"), peer, ike)
		second := udpRoundTrip(h.Client.UDP(rig.NeighbourIP+":500"), peer, ike)
		if first.Port() != 500 || second.Port() == 500 || second.Port() > 511 {
			t.Errorf("two clients on port 500 are seen as %v and %v", first, second)
		}
		nfs := h.Server.Serve(rig.FarIP+":2049", func(conn net.Conn) { _, _ = io.WriteString(conn, conn.RemoteAddr().String()) })
		rig.WantContains(t, rig.ReadAll(t, h.Client.Dial(800, nfs)), rig.PublicIP+":800")

		// The gateway can still start a server on that port, and call the same peer from it.
		own := h.Gateway.UDP(rig.PublicIP + ":500")
		udpRoundTrip(h.Server.UDP(rig.ServerIP+":500"), own, rig.PublicIP+":500")
		udpRoundTrip(own, peer, ike)
	})
}

func TestADMZHostCutsNobodyOff(t *testing.T) {
	t.Parallel()
	for _, mode := range []rig.AttachMode{kernelNAT, rig.Wire, rig.Routes} {
		t.Run(string(mode), func(t *testing.T) {
			const echo = rig.ServerIP + ":7"
			h := mode.NewHome(t, "[[forward]]\nproto = ['tcp', 'udp']\nport = '1-65535'\nto = '"+rig.NeighbourIP+"'\n")
			h.Client.Run("ip address add %s/24 dev eth0", rig.NeighbourIP)
			if mode == kernelNAT {
				h.Masquerade()
			}
			// This connection is older than the forward, and its remote end speaks first.
			speak := make(chan struct{})
			older := h.Gateway.Dial(0, h.Server.Serve(rig.ServerIP+":0", func(conn net.Conn) {
				<-speak
				rig.ReportEndpoints(conn)
			}))
			if mode == kernelNAT {
				h.Gateway.Run("nft add rule ip nat in iifname eth0 meta l4proto {tcp,udp} dnat to %s", rig.NeighbourIP)
			} else {
				h.Start()
			}
			close(speak)
			rig.WantContains(t, rig.ReadAll(t, older), rig.PublicIP)
			peer := h.Server.UDP(echo)
			for _, host := range []*rig.Host{h.Client, h.Gateway} {
				rig.EchoThrough(t, host, h.Server, rig.ServerIP, 1<<16)
			}
			// As dnsmasq and ntpd do, the gateway sends from ports that it has chosen itself.
			for _, port := range []string{":123", ":20000", ":60000"} {
				udpRoundTrip(h.Gateway.UDP("0.0.0.0"+port), peer, echo)
			}

			// One port carries another host's flow, and new flows to the DMZ host.
			other := h.Client.UDP(rig.HomeIP + ":50000")
			dmz := h.Client.UDP(rig.NeighbourIP + ":50000")
			public := udpRoundTrip(other, peer, echo)
			if public.Port() != 50000 {
				t.Fatalf("the other host is seen as %v", public)
			}
			udpRoundTrip(h.Server.UDP(rig.ServerIP+":8"), dmz, public.String())
			udpRoundTrip(dmz, peer, echo)
			udpRoundTrip(other, peer, echo)

			// The forward comes before the gateway's own servers.
			h.Gateway.Serve("0.0.0.0:22", rig.ReportEndpoints)
			h.Client.Serve(rig.NeighbourIP+":22", rig.ReportEndpoints)
			rig.WantContains(t, rig.ReadAll(t, h.Server.Dial(0, rig.PublicIP+":22")), "to "+rig.NeighbourIP)
			h.Gateway.UDP("0.0.0.0:53")
			udpRoundTrip(h.Server.UDP(rig.ServerIP+":0"), h.Client.UDP(rig.NeighbourIP+":53"), rig.PublicIP+":53")
		})
	}
}

func TestTheExampleFirewallAcceptsDHCPRepliesFromAnyPort(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.StartHome(t, "")
		h.Gateway.Run("ip address add fe80::1/64 dev eth0")
		h.Gateway.Run("nft -f ../deploy/nftables.conf")
		client := h.Gateway.UDP("0.0.0.0:68")
		h.Server.UDP(rig.ServerIP+":40000").Send(rig.PublicIP+":68", nil)
		client.Receive()

		// The lease must not depend on the router.
		rig.Must(t, h.Router.Cmd.Process.Signal(syscall.SIGSTOP))
		client6 := h.Gateway.UDP("[::]:546")
		server6 := h.Server.UDP("[::]:40001")
		server6.Set(func(fd int) error { return syscall.BindToDevice(fd, "eth0") })
		server6.Send("[fe80::1]:546", nil)
		client6.Receive()
		rig.Must(t, h.Router.Cmd.Process.Signal(syscall.SIGCONT))
	})
}
