package e2e

import (
	"flag"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

var soakFor = flag.Duration("soak", 15*time.Second, "how long TestSoak lasts in each attach mode")

const soakFlowLimit = 1000

// soakConfig has two variants, which differ in all that a reload can change.
func soakConfig(mode rig.AttachMode, state string, variant int) string {
	return mode.Sides() + state + fmt.Sprintf(`
[control]
http = '127.0.0.1:9810'
[link]
rate = '%dmbit'
delay = '%[2]dms'
[nat]
max_flows = %d
max_host_flows = %[3]d
udp_timeout = '%[4]dms'
[[forward]]
proto = 'udp'
port = 7000
to = '%s'
[class.be]
queue = %q
[[rule]]
port = 7001
dscp = 'AF21'
[[rule]]
port = 7002
dscp = 'AF41'
[[rule]] # the pings that tell when a link is back; to MFRED they would be part of the flood
proto = 'icmp'
dscp = 'EF'
[[rule]] # MFRED shares by the number of flows, so the churn would leave TCP nothing
proto = 'udp'
remote_port = '10000-20000'
dscp = 'AF11'
`, 10-variant, variant, soakFlowLimit, 1000+variant, rig.HomeIP, []string{"mfred", "fq_codel"}[variant])
}

// keepSending calls send ten times in each millisecond, until the test ends.
func keepSending(t testing.TB, send func(i int)) {
	var sender sync.WaitGroup
	t.Cleanup(sender.Wait)
	sender.Go(func() {
		for i, began := 0, time.Now(); t.Context().Err() == nil; time.Sleep(time.Millisecond) {
			for due := int(time.Since(began) / (100 * time.Microsecond)); i < due; i++ {
				send(i)
			}
		}
	})
}

// flood sends 100 Mbit/s each way, and tries to open 2,500 flows a second.
func flood(t testing.TB, h *rig.Home) {
	open := func(at *rig.Host, address string) rig.UDPSocket {
		socket := at.UDP(address)
		rig.Must(t, socket.SetDeadline(time.Time{}))
		return socket
	}
	client := open(h.Client, "0.0.0.0:7000")
	server := open(h.Server, "0.0.0.0:7000")
	payload := make([]byte, 1250)
	var churners []rig.UDPSocket
	for range 20 {
		churners = append(churners, open(h.Client, "0.0.0.0:0"))
	}
	keepSending(t, func(i int) { // sending fails while a link is down
		_, _ = client.WriteToUDPAddrPort(payload, netip.MustParseAddrPort(rig.ServerIP+":7000"))
		_, _ = server.WriteToUDPAddrPort(payload, netip.MustParseAddrPort(rig.PublicIP+":7000"))
		n := i / 4
		if i%4 == 0 {
			_, _ = churners[n%len(churners)].WriteToUDPAddrPort(nil, netip.AddrPortFrom(netip.MustParseAddr(rig.ServerIP), uint16(10_000+n%9973)))
		}
	})
}

// footprint is the resources that must not leak.
type footprint struct{ megabytes, goroutines, descriptors float64 }

func footprintOf(h *rig.Home) footprint {
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", h.Router.Cmd.Process.Pid))
	rig.Must(h.Gateway.T, err)
	metrics := h.Gateway.Run("curl -sS http://127.0.0.1:9810/metrics")
	return footprint{h.Router.ProcValue("status", "RssAnon:") / 1024, rig.NumberAfter(h.Gateway.T, metrics, "\nqrouter_goroutines"), float64(len(descriptors))}
}

func peak(samples []footprint) (most footprint) {
	for _, s := range samples {
		most = footprint{max(most.megabytes, s.megabytes), max(most.goroutines, s.goroutines), max(most.descriptors, s.descriptors)}
	}
	return most
}

func TestSoak(t *testing.T) {
	refusing := t.TempDir() + "/qrouter"
	build := rig.Start(t, "env", "CGO_ENABLED=0", "go", "build", "-tags", "refuse_offloads", "-o", refusing, "../cmd/qrouter")
	build.Timeout = 5 * time.Minute
	build.Succeed()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) { soak(t, mode, refusing) })
}

func soak(t *testing.T, mode rig.AttachMode, refusing string) {
	_, state := rig.StateIn(t, "2s")
	h := mode.NewHome(t, "")
	h.Config = rig.WriteConfig(t, soakConfig(mode, state, 0))
	startRefusing := func() { h.Router = rig.AwaitRouter(h.Gateway.Start("%s run -c %s", refusing, h.Config), h.Config) }
	startRefusing()

	var connections []net.Conn
	for _, address := range []string{rig.ServerIP + ":7001", "[" + rig.ServerIP6 + "]:7002", rig.ServerIP + ":7003"} {
		connections = append(connections, h.Client.Dial(0, h.Server.Serve(address, rig.Echo)))
	}
	transferDuring := func(fault func()) {
		t.Helper()
		results := make(chan error, len(connections))
		for _, conn := range connections {
			rig.Must(t, conn.SetDeadline(time.Now().Add(rig.Timeout)))
			go func() { results <- rig.CheckEcho(conn, 128<<10) }()
		}
		fault()
		for range connections {
			if err := <-results; err != nil {
				t.Fatalf("%v\n%s%s", err, h.Router.Ask("status").Succeed(), h.Client.Run("ss -ti"))
			}
		}
		wantCountersBalance(t, h.Router.Status())
	}
	flood(t, h)

	const outage = 200 * time.Millisecond
	reloads := 0
	faults := []func(){
		func() {
			reloads++
			h.Router.Rewrite(soakConfig(mode, state, reloads%2))
			h.Router.Ask("reload").Succeed()
		},
		func() {
			rig.Must(t, h.Router.Cmd.Process.Signal(syscall.SIGSTOP))
			time.Sleep(outage)
			rig.Must(t, h.Router.Cmd.Process.Signal(syscall.SIGCONT))
		},
		func() {
			h.Client.Run("ip link set eth0 down")
			time.Sleep(outage)
			h.Client.BringUp("eth0", rig.HomeIP6+"/64")
			h.Client.Route("default via "+rig.GatewayIP, "default via "+rig.GatewayIP6)
		},
		func() { h.RecreateWAN(mode) },
	}
	var samples []footprint
	for began := time.Now(); time.Since(began) < *soakFor || len(samples) < 2; {
		for _, fault := range faults {
			transferDuring(fault)
		}
		samples = append(samples, footprintOf(h))
	}

	s := h.Router.Status()
	early := peak(samples[:len(samples)/2])
	late := peak(samples[len(samples)/2:])
	t.Logf("%d rounds, %d packets, drops %v; first %+v, peak in the first half %+v, in the second %+v", len(samples), s.ReceivedPackets, s.Drops, samples[0], early, late)
	// The slack is for the garbage collector's cycle, and for a socket on each churner's port.
	if late.megabytes > early.megabytes+12 || late.goroutines > early.goroutines+5 || late.descriptors > early.descriptors+25 {
		t.Error("the router has grown")
	}
	be := slices.Concat(s.Upload.Classes[5:], s.Download.Classes[5:])
	if s.Flows > soakFlowLimit || s.Drops["table_full"]+s.Drops["host_limit"] == 0 || rig.SumOf(be[0].Drops) < be[0].SentPackets || rig.SumOf(be[1].Drops) < be[1].SentPackets {
		t.Errorf("the flow table and both queues must have been at their limits: %+v", s)
	}
	log := h.Router.Output()
	if !strings.Contains(log, "refusing offloaded writes") {
		t.Error("no write was refused")
	}
	for line := range strings.Lines(log) {
		if strings.Contains(line, `"level":"error"`) {
			t.Error(line)
		}
	}

	// Without its own device it can only stop and say why. The next one carries on.
	transferDuring(func() {
		h.Gateway.Run("ip link delete qr-wan")
		rig.WantContains(t, h.Router.Failure(), "qr-wan")
		startRefusing()
	})
	h.Router.Finish()
}
