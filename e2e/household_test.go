package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/daemon/control"
	"qrouter/internal/service/history"
)

const (
	laptopMAC    = "02:00:00:00:00:01"
	pinnedLaptop = "[[device]]\nname = 'laptop'\nmac = '" + laptopMAC + "'\n"
)

// startHousehold gives the client laptopMAC.
func startHousehold(t *testing.T, mode rig.AttachMode, settings string) *rig.Home {
	h := mode.NewHome(t, settings)
	h.Client.Run("ip link set eth0 address %s", laptopMAC)
	h.Gateway.Run("ip neighbour flush dev eth1")
	h.Start()
	return h
}

func writeLeases(t *testing.T, path string, leases ...string) {
	text := ""
	for _, lease := range leases {
		text += "0 " + lease + " *\n"
	}
	rig.Must(t, os.WriteFile(path, []byte(text), 0o644))
}

func connects(from *rig.Host, address string) bool {
	conn, err := from.TryDial(0, address, time.Second)
	return err == nil && conn.Close() == nil
}

func TestABlockedDeviceGetsNothingThroughFromANewAddress(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := startHousehold(t, mode, pinnedLaptop)
		h.Client.Run("ip link add neighbour link eth0 type macvlan")
		other := rig.NewHost(t)
		h.Client.Run("ip link set neighbour netns %s", other.Name)
		other.BringUp("neighbour", rig.NeighbourIP+"/24")
		other.Route("default via " + rig.GatewayIP)
		for i, lan := range []string{"laptop", laptopMAC, "eth1"} {
			h.Router.Ask("rule", "add", "--name", "block", "lan="+lan, "action=drop").Succeed()
			sources := map[string]string{fmt.Sprint("192.168.1.", 50+i): rig.ServerIP, fmt.Sprint("fd00::", 50+i): rig.ServerIP6}
			for source, server := range sources {
				h.Client.Run("ip address add %s dev eth0", source)
				if h.Client.Start("ping -c 1 -W 0.7 -I %s %s", source, server).Wait() == 0 {
					t.Errorf("a rule for %s let the first ping from %s through", lan, source)
				}
			}
			if lan == "eth1" && other.Reaches(rig.ServerIP) {
				t.Error("a rule for the interface let a host on it through")
			} else if lan != "eth1" {
				rig.Eventually(t, "another device's ping", func() bool { return other.Reaches(rig.ServerIP) })
			}
			h.Router.Ask("rule", "remove", "block").Succeed()
			for source, server := range sources {
				h.Client.Run("ping -c 1 -W 10 -I %s %s", source, server)
			}
		}
	})
}

func TestPortsFollowADeviceAndNotItsName(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		leases := t.TempDir() + "/leases"
		writeLeases(t, leases)
		h := startHousehold(t, mode, fmt.Sprintf("[hosts]\nlease_file = %q\n", leases)+pinnedLaptop+
			"[[forward]]\nproto = 'tcp'\nport = 8080\nto = 'laptop:80'\n[[allow]]\nproto = 'tcp'\nport = 80\nto = 'laptop'\n")
		h.Client.Serve(":80", rig.ReportEndpoints)
		reachedAt := func(address string) func() bool {
			return func() bool {
				conn, err := h.Server.TryDial(0, rig.PublicIP+":8080", time.Second)
				return err == nil && strings.Contains(rig.ReadAll(t, conn), address)
			}
		}
		status := h.Router.Status()
		if len(status.Findings) > 0 || !strings.Contains(fmt.Sprint(status.Warnings), "forwards are closed") {
			t.Errorf("while it is away: %v, %v", status.Findings, status.Warnings)
		}
		writeLeases(t, leases, laptopMAC+" "+rig.HomeIP+" *")
		rig.Eventually(t, "the forward to the first lease", reachedAt(rig.HomeIP))

		h.AddNeighbour()
		h.Client.Run("ip address add 192.168.1.77/24 dev eth0")
		writeLeases(t, leases, "02:00:00:00:00:66 "+rig.NeighbourIP+" laptop", laptopMAC+" 192.168.1.77 *")
		rig.Eventually(t, "the forward to the new lease", reachedAt("192.168.1.77"))
		rig.WantContains(t, h.Router.Ask("status").Succeed(), `02:00:00:00:00:66 calls itself "laptop"`)

		// It gives its lease up for a static address, which the gateway has known for longer.
		h.Client.Run("ping -c 1 -I %s %s", rig.HomeIP, rig.GatewayIP)
		h.Client.Run("ip address delete 192.168.1.77/24 dev eth0")
		h.Gateway.Run("ip neighbour flush to 192.168.1.77")
		rig.Eventually(t, "the forward to the static address", reachedAt(rig.HomeIP))

		// It has never sent from this address.
		h.Client.Run("ip address add fd00::abc/64 dev eth0")
		rig.Eventually(t, "the pinhole to a new address", func() bool { return connects(h.Server, "[fd00::abc]:80") })
		h.Client.Run("ip address add fd00::def/128 dev neighbour")
		if connects(h.Server, "[fd00::def]:80") {
			t.Error("the pinhole is open to another device")
		}
	})
}

func TestARuleHoldsByTheLocalTime(t *testing.T) {
	t.Parallel()
	zone, err := time.LoadLocation("Asia/Kolkata")
	rig.Must(t, err)
	around := func(t time.Time) string {
		return "time=" + t.Add(-time.Hour).Format("15:04") + "-" + t.Add(time.Hour).Format("15:04")
	}
	h := rig.NewHome(t, "")
	h.Router = rig.AwaitRouter(h.Gateway.Start("env TZ=%v %s run -c %s", zone, rig.Binary, h.Config), h.Config)
	h.Router.Ask("rule", "add", "--name", "utc", "lan=eth1", "action=drop", around(time.Now().UTC())).Succeed()
	rig.EchoThrough(t, h.Client, h.Server, rig.ServerIP, 1000)
	rig.WantContains(t, h.Router.Ask("rule", "list").Succeed(), "outside its hours")
	h.Router.Ask("rule", "add", "--name", "local", "lan=eth1", "action=drop", around(time.Now().In(zone))).Succeed()
	if h.Client.Reaches(rig.ServerIP) {
		t.Error("the rule does not hold in its hours")
	}
	rig.WantContains(t, h.Router.Ask("status").Succeed(), "IST")
}

func usageOf(h *rig.Home, args ...string) (usage history.Usage) {
	rig.Must(h.Router.T, json.Unmarshal([]byte(h.Router.Ask(append([]string{"usage", "--json"}, args...)...).Succeed()), &usage))
	return usage
}

func TestUsageOutlastsARestartAndIsCountedOnce(t *testing.T) {
	t.Parallel()
	const size = 2_000_000
	path, state := rig.StateIn(t, "1s")
	h := startHousehold(t, rig.Wire, state+pinnedLaptop)
	wantUsed := func(when string, times uint64) {
		t.Helper()
		devices := usageOf(h, "--since", "24h", "--device", "laptop").Devices
		if len(devices) != 1 || devices[0].MACs[0] != laptopMAC || devices[0].UploadBytes < times*size || devices[0].UploadBytes > times*size*13/10 {
			t.Fatalf("%s: want %d bytes up: %s", when, times*size, h.Router.Ask("usage").Succeed())
		}
	}
	awaitAddresses := func(count int) {
		rig.Eventually(t, "the laptop's addresses", func() bool {
			return slices.ContainsFunc(h.Router.Status().Hosts, func(host *control.Host) bool { return host.Name == "laptop" && len(host.Addresses) >= count })
		})
	}
	conn := h.Client.Dial(0, h.Server.Serve(rig.ServerIP+":0", rig.Echo))
	rig.WantEcho(t, conn, size)
	awaitAddresses(1)
	wantUsed("at once", 1)
	h.Router.Stop(syscall.SIGTERM)
	wantUsed("while the router is stopped", 1)
	h.Start()
	rig.EchoThrough(t, h.Client, h.Server, rig.ServerIP6, size)
	awaitAddresses(2)
	wantUsed("after a restart, with the first flow restored", 2)
	rig.WantContains(t, h.Router.Ask("usage", "--csv").Succeed(), "name,addresses,macs,upload_bytes,download_bytes\nlaptop,"+rig.HomeIP+","+laptopMAC)
	rig.WantContains(t, h.Router.Ask("usage", "--since", "3d", "--by", "minute").Failure(), "minutes are kept for 48h")

	h.Router.Ask("usage", "--forget", "laptop").Succeed()
	rig.WantContains(t, h.Router.Ask("usage", "--device", "laptop").Failure(), "no device")
	if saved, err := os.ReadFile(path + ".history"); err != nil || strings.Contains(string(saved), "laptop") {
		t.Errorf("the file still has the name, or %v", err)
	}
}

func TestAKeyTurnsTheHistoryOff(t *testing.T) {
	t.Parallel()
	path, state := rig.StateIn(t, "1s")
	h := rig.StartHome(t, state+"[history]\nenabled = false\n")
	rig.EchoThrough(t, h.Client, h.Server, rig.ServerIP, 100_000)
	rig.WantContains(t, h.Router.Ask("usage").Failure(), "history.enabled")
	h.Router.Stop(syscall.SIGTERM)
	if _, err := os.Stat(path + ".history"); err == nil {
		t.Error("there is a history file")
	}
}
