package e2e

import (
	"bytes"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/testpacket"
)

// sendTagged sends an IP packet from the server to the gateway's WAN, behind VLAN tags.
func sendTagged(h *rig.Home, tags, ip []byte) {
	to, err := net.ParseMAC(strings.Fields(h.Gateway.Run("ip -brief link show eth0"))[2])
	rig.Must(h.Server.T, err)
	etherType := []byte{0x08, 0x00}
	if ip[0]>>4 == 6 {
		etherType = []byte{0x86, 0xdd}
	}
	h.Server.Do(func() error {
		link, err := net.InterfaceByName("eth0")
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer func() { _ = unix.Close(fd) }()
		return unix.Sendto(fd, slices.Concat(to, link.HardwareAddr, tags, etherType, ip), 0, &unix.SockaddrLinklayer{Ifindex: link.Index})
	})
}

func TestPriorityTagsHideNothingFromTheFilter(t *testing.T) {
	t.Parallel()
	dot1Q := []byte{0x81, 0x00, 0xa0, 0}
	dot1AD := []byte{0x88, 0xa8, 0, 0}
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.StartHome(t, "")
		lan := h.Client.Sniff("eth0")
		sendAll := func() {
			for _, tags := range [][]byte{dot1Q, bytes.Repeat(dot1Q, 2), slices.Concat(dot1AD, dot1Q), slices.Concat(dot1Q, dot1AD), bytes.Repeat(dot1Q, 3), bytes.Repeat(dot1AD, 7)} {
				sendTagged(h, tags, testpacket.Spec{Src: rig.ServerIP + ":999", Dst: rig.HomeIP + ":998"}.Raw())
				sendTagged(h, tags, testpacket.Spec{Src: "[" + rig.ServerIP6 + "]:999", Dst: "[" + rig.HomeIP6 + "]:998"}.Raw())
			}
		}
		sendAll()
		h.Router.Stop(os.Kill)
		sendAll()
		h.Start()
		wantNoUDP(t, h, lan)

		// A reply still arrives.
		client := h.Client.UDP(rig.HomeIP + ":4000")
		server := h.Server.UDP(rig.ServerIP + ":7")
		client.Send(rig.ServerIP+":7", nil)
		_, mapped := server.Receive()
		sendTagged(h, slices.Concat(dot1AD, dot1Q), testpacket.Spec{Src: rig.ServerIP + ":7", Dst: mapped}.Raw())
		client.Receive()
	})
}

func TestAFlowFromBeforeTheLANsPrefixIsFiltered(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		for name, restart := range map[string]bool{"in one run": false, "across a restart": true} {
			t.Run(name, func(t *testing.T) {
				_, state := rig.StateIn(t, "1h")
				h := mode.NewHome(t, state)
				turnForwardingOn(h)
				h.Gateway.Run("ip address delete %s/64 dev eth1", rig.GatewayIP6)
				h.Server.Sysctl("net.ipv6.ip_nonlocal_bind", "1")
				h.Start()
				const target, forged = "[" + rig.HomeIP6 + "]:22", "[" + rig.HomeIP6 + "]:23"
				remote := h.Server.UDP("[" + rig.ServerIP6 + "]:4444")
				remote.Send(target, nil)
				// The gateway routes this one back out, so it looks like an upload.
				h.Server.Route("2001:db8:77::/64 via 2001:db8::1")
				h.Server.UDP(forged).Send("[2001:db8:77::1]:4444", nil)
				rig.EchoThrough(t, h.Server, h.Gateway, "2001:db8::1", 1000) // the router has handled what came before
				if restart {
					h.Router.Finish()
				}
				h.Gateway.Run("ip address add %s/64 dev eth1", rig.GatewayIP6)
				if restart {
					h.Start()
				}
				rig.Eventually(t, "the LAN's IPv6", func() bool { return h.Client.Reaches(rig.ServerIP6) })

				lan := h.Client.Sniff("eth0")
				remote.Send(target, nil)
				h.Server.UDP("[2001:db8:77::1]:4444").Send(forged, nil)
				wantNoUDP(t, h, lan)

				// The LAN host can still open that flow itself.
				client := h.Client.UDP(target)
				client.Send(remote.LocalAddr().String(), nil)
				remote.Receive()
				remote.Send(target, nil)
				client.Receive()
			})
		}
	})
}

func recreateBothSides(h *rig.Home) {
	h.Gateway.Run("ip link delete eth0")
	h.Gateway.Run("ip link delete eth1")
	h.PlugLAN()
	h.PlugWAN(rig.PublicIP)
}

func TestTheLANFailsClosedThoughBothSidesAreRecreated(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		for name, signal := range map[string]os.Signal{"stopped": syscall.SIGTERM, "killed": os.Kill} {
			t.Run(name, func(t *testing.T) {
				_, state := rig.StateIn(t, "1h")
				h := mode.NewHome(t, state)
				turnForwardingOn(h)
				h.Start()
				h.Router.Stop(signal)
				recreateBothSides(h)
				wantLANFailsClosed(t, h)

				h.Start()
				h.WantSeenAs(rig.ServerIP, rig.PublicIP)
				h.Router.Stop(signal)
				h.Gateway.Run("%s down", rig.Binary)
				wantNoGuard(h)
				h.WantSeenAs(rig.ServerIP, rig.HomeIP)
			})
		}
	})
}

func TestDownRestoresForwardingWhenNothingElseIsLeft(t *testing.T) {
	t.Parallel()
	h := rig.Wire.StartHome(t, "")
	h.Router.Stop(os.Kill)
	recreateBothSides(h)
	wantLANFailsClosed(t, h)
	h.Gateway.Run("nft flush ruleset")
	rig.WantContains(t, h.Gateway.Run("%s down", rig.Binary), "restored")
	rig.WantContains(t, h.Gateway.Run("sysctl net.ipv6.conf.all.forwarding"), "= 0")
}
