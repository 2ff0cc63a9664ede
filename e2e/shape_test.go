package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"qrouter/e2e/rig"
	"qrouter/internal/daemon/control"
	"qrouter/qdisc"
)

func shape(h *rig.Host, arguments string) *rig.Process {
	p := h.Start("%s shape %s", rig.Binary, arguments)
	p.Await(`"running"`)
	return p
}

func TestShapeSlowsBothDirectionsAndRestoresTheInterface(t *testing.T) {
	h := rig.Wire.NewHome(t, "")
	before := h.Setup()
	older := h.Gateway.Dial(0, h.Server.Serve(rig.ServerIP+":0", rig.Echo))
	ssh := h.Gateway.Serve(rig.PublicIP+":22", rig.Echo)
	for _, signal := range []os.Signal{syscall.SIGINT, os.Kill, syscall.SIGHUP} {
		shaper := shape(h.Gateway, "eth0 --rate 20mbit --delay 20ms")
		for _, address := range []string{rig.ServerIP, rig.ServerIP6} {
			took := h.Gateway.PingOnce(address)
			if took < 40*time.Millisecond {
				t.Errorf("a ping to %s takes %v", address, took)
			}
		}
		rig.WantEcho(t, older, 10_000)
		rig.WantEcho(t, h.Server.Dial(0, ssh), 10_000)
		const size = 4 * 1500
		rig.WantRate(t, "shape", h.Server.Ping(fmt.Sprintf("-l 16 -c 16 -s %d %s", size-4*20-8, rig.PublicIP)), size, 20*qdisc.Mbit)

		code := shaper.Stop(signal)
		rig.WantEcho(t, older, 10_000)
		wantHostReachable(h, ssh)
		if signal == os.Kill {
			continue // the next takes over the tc filters that it left
		}
		h.WantSetup(before)
		if code != 0 {
			t.Errorf("exit code %d after %v", code, signal)
		}
	}
	shape(h.Gateway, "eth0").Stop(os.Kill)
	rig.Eventually(t, "the devices' end", func() bool { return !strings.Contains(h.Gateway.Run("ip link"), "qr-") })
	h.Gateway.Run("%s down", rig.Binary) // before Linux 6.6, it has tc filters to remove
	h.WantSetup(before)
}

// Not parallel: the commands search all running routers.
func TestTheCommandsFindAShaper(t *testing.T) {
	h := rig.Wire.NewHome(t, "")
	ask := func(words string) *rig.Process { return h.Gateway.Start("env -C / %s %s", rig.Binary, words) }
	limitOf := func(words string) qdisc.Rate {
		var s control.Status
		rig.Must(t, json.Unmarshal([]byte(ask("status --json "+words).Succeed()), &s))
		return s.Download.LimitBits
	}
	shape(h.Gateway, "eth0 --rate 10mbit")
	h.Gateway.Run("ping -c 1 %s", rig.ServerIP)
	rig.WantContains(t, ask("flows").Succeed(), rig.ServerIP)
	file := rig.WriteConfig(t, rig.BothWays("3mbit"))
	alone := limitOf("")
	shape(h.Gateway, "eth1 -c "+file)
	rig.Must(t, os.WriteFile(file, []byte(rig.BothWays("4mbit")), 0o644))
	ask("reload eth1").Succeed()
	got := [...]qdisc.Rate{alone, limitOf("eth0"), limitOf("-c " + file)}
	if got != [...]qdisc.Rate{10e6, 10e6, 4e6} {
		t.Errorf("the rates are %v", got)
	}
	for words, want := range map[string]string{
		"status": "(eth0, eth1): name one", "status eth9": "no router is running on eth9", "shape eth0": "shaped already", "shape eth9": "no interface eth9",
		"shape lo": "qrouter exec", "shape eth0 --rate fast": "--rate", "run -c " + h.Config: "stop it first",
	} {
		rig.WantContains(t, ask(words).Failure(), want)
	}
}

// This is how one slows a container down from outside.
func TestShapeWorksOnABridgesPort(t *testing.T) {
	t.Parallel()
	h := rig.Wire.NewHome(t, "")
	h.Gateway.Run("ip link add br0 up type bridge")
	for _, port := range []string{"eth0", "eth1"} {
		h.Gateway.Run("ip address flush dev %s", port)
		h.Gateway.Run("ip link set %s master br0", port)
	}
	h.Client.Run("ip address add 198.51.100.9/24 dev eth0")
	shape(h.Gateway, "eth1 --delay 20ms")
	rig.EchoThrough(t, h.Client, h.Server, rig.ServerIP, 1<<20)
	took := h.Server.PingOnce("198.51.100.9")
	if took < 40*time.Millisecond {
		t.Errorf("a ping takes %v", took)
	}
}

// A TUN device has no link-layer header, like PPP and WireGuard.
func TestShapeWorksOnALayer3Interface(t *testing.T) {
	t.Parallel()
	rig.NeedRealRoot(t)
	l := rig.NewLab(t, "")
	shape(l.Client, "lan0 --delay 20ms")
	for _, address := range []string{rig.ServerIP, rig.ServerIP6} {
		rig.EchoThrough(t, l.Client, l.Server, address, 1<<20)
		took := l.Client.PingOnce(address)
		if took < 40*time.Millisecond {
			t.Errorf("a ping takes %v", took)
		}
	}
}

func TestShapeLosesNothingWhenItStartsOrStops(t *testing.T) {
	t.Parallel()
	h := rig.Wire.NewHome(t, "")
	if _, err := link.QueryPrograms(link.QueryOptions{Target: 1, Attach: ebpf.AttachTCXIngress}); err != nil {
		h.Gateway.Run("tc qdisc add dev eth0 clsact") // as the manual says for such a kernel
	}
	h.Gateway.PingOnce(rig.ServerIP)
	ends := [...]rig.UDPSocket{h.Gateway.UDP(rig.PublicIP + ":9"), h.Server.UDP(rig.ServerIP + ":9")}
	for _, end := range ends {
		end.Set(func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 1<<28) })
	}
	stop := make(chan struct{})
	total := make(chan int)
	go func() {
		const most = 100_000
		sent := 0
		defer func() { total <- sent }()
		for tick := time.Tick(time.Millisecond); sent < most; sent++ {
			select {
			case <-stop:
				return
			case <-tick:
			}
			for i, end := range ends {
				_, _ = end.WriteTo([]byte("x"), ends[1-i].LocalAddr()) // a failure shows as a loss
			}
		}
	}()
	for _, flags := range []string{"", "--delay 100ms --rate 50mbit", "--delay 30s"} {
		shaper := shape(h.Gateway, "eth0 "+flags)
		h.Gateway.Run("%s status eth0", rig.Binary) // it watches some packets pass
		shaper.Stop(syscall.SIGTERM)
	}
	close(stop)
	sent := <-total
	for _, end := range ends {
		rig.Must(t, end.SetReadDeadline(time.Now().Add(rig.Timeout)))
		for arrived := range sent {
			if _, err := end.Read(make([]byte, 1)); err != nil {
				t.Fatalf("%d of %d datagrams have reached %v", arrived, sent, end.LocalAddr())
			}
		}
	}
}
