package e2e

import (
	"errors"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

func TestProtocolsWithoutPortsPassAsUnderMasquerade(t *testing.T) {
	t.Parallel()
	test := func(t *testing.T, h *rig.Home) {
		open := func(at *rig.Host, protocol string) (socket net.PacketConn) {
			at.Do(func() (err error) {
				socket, err = net.ListenPacket("ip4:"+protocol, "0.0.0.0")
				return err
			})
			t.Cleanup(func() { _ = socket.Close() })
			rig.Must(t, socket.SetDeadline(time.Now().Add(rig.Timeout)))
			return socket
		}
		pass := func(from, to net.PacketConn, address, seenAs string) {
			t.Helper()
			_, err := from.WriteTo(append([]byte{0, 0, 8, 0}, make([]byte, 40)...), &net.IPAddr{IP: net.ParseIP(address)})
			_, sender, readErr := to.ReadFrom(make([]byte, 100))
			rig.Must(t, errors.Join(err, readErr))
			if sender.String() != seenAs {
				t.Errorf("it came from %v", sender)
			}
		}
		for _, protocol := range []string{"47", "50", "41"} {
			client, server := open(h.Client, protocol), open(h.Server, protocol)
			pass(client, server, rig.ServerIP, rig.PublicIP)
			pass(server, client, rig.PublicIP, rig.ServerIP)
		}
		pass(open(h.Server, "4"), open(h.Gateway, "4"), rig.PublicIP, rig.ServerIP) // the host's own tunnel
	}
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) { test(t, mode.StartHome(t, "")) })
	t.Run("masquerade", func(t *testing.T) {
		h := rig.NewHome(t, "")
		h.Masquerade()
		test(t, h)
	})
}

func TestANewPrefixKeepsItsPinholeAndTheOldOneIsRefused(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.StartHome(t, "[[allow]]\nproto = 'tcp'\nport = 22\nto = '::2'")
		h.Client.Serve(":22", rig.Echo)
		h.Client.Serve(":23", rig.Echo)
		rig.WantEcho(t, h.Server.Dial(0, "["+rig.HomeIP6+"]:22"), 100)
		h.Gateway.BringUp("eth1", "fd00:2::1/64")
		h.Client.BringUp("eth0", "fd00:2::2/64")
		h.Client.Route("default via fd00:2::1")
		h.Server.Route("fd00:2::/64 via 2001:db8::1")
		h.Gateway.Run("ip address delete %s/64 dev eth1", rig.GatewayIP6)
		rig.Eventually(t, "the new prefix", func() bool { return h.Router.Status().Sides[1].Address6.String() == "fd00:2::1/64" })
		rig.WantEcho(t, h.Server.Dial(0, "[fd00:2::2]:22"), 100)
		if reaches(h.Server, "[fd00:2::2]:23") {
			t.Error("another port is open")
		}
		got := h.Client.Start("ping -c 1 -W 1 -I %s %s", rig.HomeIP6, rig.ServerIP6).Finished()
		if mode == rig.Wire {
			rig.WantContains(t, got, "From fd00:2::1", "Destination unreachable")
		} else {
			rig.WantContains(t, got, " 0 received")
		}
	})
}

func TestAnUnsolicitedSYNIsResetOnlyByAHostWithoutAFirewall(t *testing.T) {
	t.Parallel()
	want := func(t *testing.T, server *rig.Host, answer error) {
		t.Helper()
		var timeout net.Error
		if _, err := server.TryDial(0, rig.PublicIP+":50005", time.Second); !errors.Is(err, answer) && (answer != nil || !errors.As(err, &timeout) || !timeout.Timeout()) {
			t.Errorf("got %v, want %v", err, answer)
		}
	}
	want(t, rig.NewLab(t, "").Server, nil)
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.StartHome(t, "")
		want(t, h.Server, syscall.ECONNREFUSED)
		firewall, err := os.ReadFile("../deploy/nftables.conf")
		rig.Must(t, err)
		h.Gateway.Nft(string(firewall))
		if mode == rig.Routes {
			h.Gateway.Nft("add rule inet gateway input iifname qr-wan drop")
		}
		want(t, h.Server, nil)
	})
}
