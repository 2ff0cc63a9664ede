package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/internal/linux/uring"
)

func TestAFastGatewayTurnsGROOnForItsWANAlone(t *testing.T) {
	t.Parallel()
	h := rig.Wire.NewHome(t, "[download]\nrate = '2500mbit'\n")
	want := func(when string, onWAN bool) {
		t.Helper()
		if wan, lan := hasGRO(h.Gateway, "eth0"), hasGRO(h.Gateway, "eth1"); wan != onWAN || lan {
			t.Errorf("%s: GRO on the WAN is %v, and on the LAN %v", when, wan, lan)
		}
	}
	h.Server.Run("ethtool -K eth0 tso off gso off")
	h.Start()
	want("at the start", true)
	rig.EchoThrough(t, h.Client, h.Server, rig.ServerIP, 5_000_000)
	h.Router.Ask("set", "download.rate=100mbit").Succeed()
	want("at a low rate", false)
	h.Router.Ask("set", "--reset").Succeed()
	h.Router.Stop(syscall.SIGTERM)
	want("after a stop", false)

	h.Start()
	h.Router.Stop(os.Kill)
	rig.Eventually(t, "the devices' end", func() bool { return !strings.Contains(h.Gateway.Run("ip link"), "qr-") })
	h.Gateway.Run("%s down", rig.Binary)
	want("after a crash and down", false)

	h.Config = rig.WriteConfig(t, rig.Wire.Sides()+"offload = false\n[download]\nrate = '2500mbit'\n")
	h.Start()
	want("without offloads", false)
}

func TestGROIsRestoredOnTheInterfaceThatWasChanged(t *testing.T) {
	t.Parallel()
	h := rig.Wire.StartHome(t, "[download]\nrate = '2500mbit'\n")
	h.Router.Stop(os.Kill)
	h.Gateway.Run("ip link set eth0 down")
	h.Gateway.Run("ip link set eth0 name former")
	h.Gateway.Run("ip link add eth0 type veth peer name other")
	h.Gateway.Run("ethtool -K eth0 gro on")
	rig.Eventually(t, "the devices' end", func() bool { return !strings.Contains(h.Gateway.Run("ip link"), "qr-") })
	h.Gateway.Run("%s down", rig.Binary)
	if hasGRO(h.Gateway, "former") || !hasGRO(h.Gateway, "eth0") {
		t.Errorf("GRO on the former WAN is %v, and on the new one %v", hasGRO(h.Gateway, "former"), hasGRO(h.Gateway, "eth0"))
	}
}

func TestAPortWithoutGROUnderAFastWANIsNamed(t *testing.T) {
	t.Parallel()
	h := rig.Wire.NewHome(t, "[download]\nrate = '2500mbit'\n")
	bridgeTheWAN(t, h)
	h.Start()
	h.Router.Await("ethtool -K port0 gro on")
	if hasGRO(h.Gateway, "port0") {
		t.Error("the port's GRO was turned on")
	}
}

func TestGROStaysOffWhereItWouldMergeUDPBeforeTheFirewall(t *testing.T) {
	t.Parallel()
	for _, feature := range []string{"rx-udp-gro-forwarding", "rx-gro-list"} {
		t.Run(feature, func(t *testing.T) {
			t.Parallel()
			h := rig.Wire.NewHome(t, "[download]\nrate = '2500mbit'\n")
			h.Gateway.Run("ethtool -K eth0 %s on", feature)
			h.Start()
			h.Router.Await("ethtool -K eth0 gro on " + feature + " off")
			if hasGRO(h.Gateway, "eth0") {
				t.Error("GRO was turned on")
			}
			h.Gateway.Run("ethtool -K eth0 %s off", feature)
			rig.Eventually(t, "GRO on", func() bool { return hasGRO(h.Gateway, "eth0") })
			h.Gateway.Run("ethtool -K eth0 %s on", feature)
			rig.Eventually(t, "GRO off again", func() bool { return !hasGRO(h.Gateway, "eth0") })
		})
	}
}

func TestPolicyRoutingRestoresGROAfterACrashAndNamesTheWAN(t *testing.T) {
	t.Parallel()
	const settings = "[download]\nrate = '2500mbit'\n"
	h := rig.Wire.StartHome(t, settings)
	h.Router.Stop(os.Kill)
	rig.Eventually(t, "the devices' end", func() bool { return !strings.Contains(h.Gateway.Run("ip link"), "qr-") })
	h.Config = rig.WriteConfig(t, rig.Routes.Sides()+settings)
	h.Start()
	h.Router.Await("ethtool -K eth0 gro on")
	if hasGRO(h.Gateway, "eth0") {
		t.Error("GRO is still on")
	}
}

func hasGRO(h *rig.Host, device string) bool {
	return strings.Contains(h.Run("ethtool -k %s", device), "generic-receive-offload: on")
}

// These are verdicts of a seccomp filter. Docker's answers io_uring_setup with EPERM, and systemd's kill by default.
const (
	seccompEPERM = "0x50001"
	seccompKill  = "0x80000000"
)

// withoutIOUring returns the start of a command line that gives io_uring_setup that verdict.
func withoutIOUring(t *testing.T, verdict string) string {
	return "python3 " + rig.WriteConfig(t, seccompWrapper) + " " + verdict
}

const seccompWrapper = `import ctypes, os, struct, sys
load_number, if_equal, answer, io_uring_setup = 0x20, 0x15, 0x06, 425
rules = [(load_number, 0, 0, 0), (if_equal, 0, 1, io_uring_setup), (answer, 0, 0, int(sys.argv[1], 16)), (answer, 0, 0, 0x7fff0000)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in rules))
assert ctypes.CDLL(None).prctl(22, ctypes.c_ulong(2), struct.pack("HP", len(rules), ctypes.addressof(code))) == 0
os.execv(sys.argv[2], sys.argv[2:])
`

func TestAFilterThatKillsForIOUringDoesSoAtTheStart(t *testing.T) {
	t.Parallel()
	h := rig.NewHome(t, "")
	router := h.Gateway.Start("%s %s run -c %s", withoutIOUring(t, seccompKill), rig.Binary, h.Config)
	if log := router.Finished(); strings.Contains(log, "running") || !strings.Contains(router.Cmd.ProcessState.String(), "bad system call") {
		t.Errorf("%v:\n%s", router.Cmd.ProcessState, log)
	}
}

func TestDatagramsInBatchesArriveSinglyAndInOrder(t *testing.T) {
	t.Parallel()
	for name, wrapper := range map[string]string{"with io_uring": "", "where it is forbidden": withoutIOUring(t, seccompEPERM)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const count = 50
			h := rig.NewHome(t, "")
			h.Router = rig.AwaitRouter(h.Gateway.Start("%s %s run -c %s", wrapper, rig.Binary, h.Config), h.Config)
			client, server := h.Client.UDP(rig.HomeIP+":0"), h.Server.UDP(rig.ServerIP+":4433")
			client.Send(rig.ServerIP+":4433", []byte("hello"))
			_, public := server.Receive()
			h.Gateway.Nft("table ip seen { chain forward { type filter hook forward priority 0; udp sport 4433 counter; }; }")
			sendTogether(t, h.Router.Process, server, public, client, count)
			rig.WantContains(t, h.Gateway.Run("nft list table ip seen"), fmt.Sprint("packets ", count, " "))
			if status := h.Router.Status(); status.SentPackets < count || status.Drops["write_failed"] > 0 {
				t.Errorf("%d sent, and dropped: %v", status.SentPackets, status.Drops)
			}
			hasRing := strings.Contains(h.Gateway.Run("ls -l /proc/%d/fd", h.Router.Cmd.Process.Pid), "io_uring")
			if hasRing != (wrapper == "" && tunTakesIOUring(h.Gateway)) {
				t.Errorf("the router uses io_uring: %v", hasRing)
			}
			h.Router.Stop(syscall.SIGTERM)
			if log := h.Router.Output(); strings.Contains(log, "cannot use io_uring") == hasRing {
				t.Errorf("the router uses io_uring: %v, and has logged:\n%s", hasRing, log)
			}
		})
	}
}

func tunTakesIOUring(h *rig.Host) bool {
	var major, minor int
	_, err := fmt.Sscanf(h.Run("uname -r"), "%d.%d", &major, &minor)
	rig.Must(h.T, err)
	ring, err := uring.New()
	if err == nil {
		ring.Close()
	}
	return err == nil && (major > 6 || major == 6 && minor >= 4)
}

func TestAFirewallUnderTheWANSeesEachDatagram(t *testing.T) {
	t.Parallel()
	const count = 50
	h := rig.Wire.NewHome(t, "")
	bridgeTheWAN(t, h)
	h.Start()
	client, server := h.Client.UDP(rig.HomeIP+":0"), h.Server.UDP(rig.ServerIP+":4433")
	client.Send(rig.ServerIP+":4433", []byte("hello"))
	server.Receive()
	h.Gateway.Nft("table bridge seen { chain out { type filter hook postrouting priority 0; udp dport 4433 counter; }; }")
	sendTogether(t, h.Router.Process, client, rig.ServerIP+":4433", server, count)
	rig.WantContains(t, h.Gateway.Run("nft list table bridge seen"), fmt.Sprint("packets ", count, " "))
}

// sendTogether lets datagrams wait in the device while the router is stopped, and checks that they then arrive in order.
func sendTogether(t *testing.T, router *rig.Process, from rig.UDPSocket, address string, to rig.UDPSocket, count int) {
	t.Helper()
	rig.Must(t, router.Cmd.Process.Signal(syscall.SIGSTOP))
	for i := range count {
		from.Send(address, fmt.Appendf(nil, "%1000d", i))
	}
	rig.Must(t, router.Cmd.Process.Signal(syscall.SIGCONT))
	for i := range count {
		if payload, _ := to.Receive(); strings.TrimSpace(string(payload)) != fmt.Sprint(i) {
			t.Fatalf("datagram %d is %q", i, strings.TrimSpace(string(payload)))
		}
	}
}
