package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/daemon/control"
	"qrouter/packet"
)

func TestTheCountersAgreeWithIperf(t *testing.T) {
	l := rig.NewLab(t, "[upload]\nrate = '5mbit'\nloss = '2%'\nseed = 1\n[[rule]]\nproto = 'udp'\ndscp = 'AF21'")
	l.Server.Run("nft add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c meta l4proto udp counter")
	transfer := l.Iperf("-u -b 10M -t 2 -w 2M -l 1448")
	sent := uint64(transfer.Client.IperfReport().End.Sent.Packets)
	transfer.Server.Wait()
	var s control.Status
	rig.Eventually(t, "an empty queue", func() bool {
		s = l.Router.Status()
		return s.Upload.Classes[packet.AF2].QueuedPackets == 0
	})

	// The server's firewall counts what iperf3 no longer reads, too. To it, merged datagrams are one packet
	// with one header. iperf3 opens the stream with one more datagram.
	var packets, bytes uint64
	_, counter, _ := strings.Cut(l.Server.Run("nft list table ip t"), "counter")
	_, err := fmt.Sscanf(counter, " packets %d bytes %d", &packets, &bytes)
	rig.Must(t, err)
	arrived := (bytes-28*packets)/1448 + 1
	c := s.Upload.Classes[packet.AF2]
	read := uint64(transfer.Server.IperfReport().End.Received.Bytes) / 1448
	if c.OfferedPackets != sent+1 || c.SentPackets != arrived || read > arrived || read < arrived*8/10 || rig.SumOf(c.Drops) != sent+1-arrived {
		t.Errorf("iperf3 sent %d and read %d, %d arrived, but %+v", sent, read, arrived, c)
	}
	if c.Drops["link_loss"] == 0 || rig.SumOf(c.Colours) != c.OfferedPackets || c.Colours["red"] == 0 || c.Promotions == 0 || c.TotalDelay.P90 < 1 || c.Weight != 4 {
		t.Errorf("%+v", c)
	}
	wantCountersBalance(t, s)

	watch := l.Router.Ask("status", "--watch")
	rig.Eventually(t, "a second status", func() bool { return strings.Count(watch.Output(), "upload: 5mbit, loss 2%, fuzzy") > 1 })
	rig.WantContains(t, watch.Output(), "link_loss")
	if watch.Stop(syscall.SIGINT) != 0 {
		t.Error(watch.Output())
	}
}

func TestCommandsFindTheirOwnRouterOrSayThatNoneRuns(t *testing.T) {
	t.Parallel()
	socket := filepath.Join(t.TempDir(), strings.Repeat("long", 20), "qrouter.sock")
	rig.Must(t, os.Mkdir(filepath.Dir(socket), 0o755))
	labs := []*rig.Lab{rig.NewLab(t, rig.BothWays("1mbit")), rig.NewLab(t, rig.BothWays("2mbit")), rig.NewLab(t, rig.BothWays("3mbit")+fmt.Sprintf("[control]\nsocket = %q", socket))}
	if info, err := os.Stat(socket); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket: %v, %v", info, err)
	}
	for i, l := range labs {
		got := l.Router.Status().Upload.LimitBits
		if int(got) != (i+1)*1e6 {
			t.Errorf("router %d has a rate of %v", i+1, got)
		}
		l.Router.Stop(os.Kill)
		for _, command := range []string{"status", "flows", "reload", "capture"} {
			rig.WantContains(t, l.Router.Ask(command).Failure(), "no router is running")
		}
		rig.StartRouter(t, l.Router.Config).Status()
	}
	rig.WantContains(t, labs[0].Router.Ask("explain", "udp", rig.ClientIP+":1", rig.ServerIP+":2").Succeed(), "lan0 → wan0", "mfred")
}

func TestFlowsAreListedAndFiltered(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "[[rule]]\nport = 7\ndscp = 'AF31'")
	rig.WantEcho(t, l.Client.Dial(4000, l.Server.Serve(rig.ServerIP+":7", rig.Echo)), 5000)
	l.Client.Run("ping -c 1 %s", rig.ServerIP6)
	var flow struct {
		LAN, Public, State, Class string
		UploadBytes               int `json:"upload_bytes"`
	}
	for _, filter := range [][]string{{"--proto", "tcp"}, {"--host", "10.0.0.0/24"}, {"--port", "7"}, {"--class", "AF3"}, {"--state", "established"}} {
		rig.Must(t, json.Unmarshal([]byte(l.Router.Ask(append(filter, "flows", "--json")...).Succeed()), &flow)) // fails on two rows
		if flow.LAN != rig.ClientIP+":4000" || flow.Public != rig.PublicIP+":4000" || flow.State != "established" || flow.Class != "af3" || flow.UploadBytes < 5000 {
			t.Errorf("%v: %+v", filter, flow)
		}
	}
	rig.WantContains(t, l.Router.Ask("flows").Succeed(), "established", "icmp  [fd00::2]")
	rig.WantContains(t, l.Router.Ask("flows", "--class", "gold").Failure(), `--class: "gold" is none of`)
}

// Not parallel: it keeps the processors busy.
func TestReadersThatStopReadingHoldNothingUp(t *testing.T) {
	const flows = 50_000
	l := rig.NewLabWithFlows(t, flows, "")
	rows := strings.Count(l.Router.Ask("flows").Succeed(), "\n")
	if rows != 1+flows {
		t.Errorf("%d rows", rows)
	}
	for _, command := range []string{"flows", "capture"} {
		rig.Start(t, "sh", "-c", rig.Binary+" "+command+" -c "+l.Router.Config+" | (head -c 100 | od -c; echo stalled; sleep 60)").Await(map[string]string{"flows": "stalled", "capture": "capturing"}[command])
	}
	rig.EchoThrough(t, l.Client, l.Server, rig.ServerIP, 64<<20)
	l.Router.Status()
	l.Router.Finish()
}

func TestTsharkAndTcpdumpReadACapture(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "[[rule]]\nport = 9\ndscp = 'EF'\n[download]\nloss = '100%'")
	path := filepath.Join(t.TempDir(), "capture.pcapng")
	toFile := l.Router.Ask("capture", "-w", path)
	toOutput := l.Router.Ask("capture", "--dropped", "--count", "1")
	toFile.Await("capturing")
	toOutput.Await("capturing")
	server := l.Server.UDP(rig.ServerIP + ":9")
	l.Client.UDP(rig.ClientIP+":4000").Send(rig.ServerIP+":9", nil)
	server.Receive()
	server.Send(rig.PublicIP+":4000", nil)
	server.Send(rig.PublicIP+":4001", nil)
	dropped := toOutput.Succeed()
	if toFile.Stop(syscall.SIGINT) != 0 {
		t.Fatal(toFile.Output())
	}
	read := func(path string) string {
		return rig.Start(t, "tshark", "-r", path, "-T", "fields", "-e", "frame.interface_name", "-e", "ip.src", "-e", "ip.dst", "-e", "ip.dsfield.dscp", "-e", "frame.comment").Succeed()
	}
	rig.WantContains(t, read(path), "lan0\t10.0.0.2\t198.51.100.2\t0\t\n", "wan0\t198.51.100.1\t198.51.100.2\t46\t\n",
		"dropped: link_loss, on the way to lan0", "dropped: unsolicited, from wan0")
	// From standard input, since tcpdump may give up the right to open the file.
	rig.WantContains(t, rig.Start(t, "sh", "-c", `tcpdump -n -r - <"$0"`, path).Succeed(), "10.0.0.2.4000 > 198.51.100.2.9", "198.51.100.1.4000 > 198.51.100.2.9")
	rig.Must(t, os.WriteFile(path, []byte(dropped), 0o600))
	rig.WantContains(t, l.Router.Ask("capture", "-w", path, "--count", "-1").Failure(), "--count") // and the file stays
	rig.WantContains(t, l.Router.Ask("capture", "-w", path+"/below").Failure(), "not a directory")
	got := read(path)
	if strings.Count(got, "\n") != 1 || !strings.HasPrefix(got, "dropped\t") {
		t.Error(got)
	}
}

func TestHTTPShowsMetricsToTheLANAlone(t *testing.T) {
	t.Parallel()
	const address = rig.GatewayIP + ":9810"
	h := rig.StartHome(t, rig.BothWays("10mbit")+"[control]\nhttp = '"+address+"'\nhttp_hosts = 'router.home.arpa'")
	h.Client.Run("ping -c 3 -i 0.01 -Q 0xb8 %s", rig.ServerIP)
	_, metrics, _ := strings.Cut(h.Client.Request(address, "GET /metrics", address), "\r\n\r\n")
	rig.WantContains(t, metrics, `qrouter_class_sent_packets_total{class="ef",direction="upload"} 3`+"\n", `name="eth1"`)
	for line := range strings.Lines(metrics) {
		if !strings.HasPrefix(line, "#") && !strings.HasPrefix(line, "qrouter_") {
			t.Errorf("a foreign metric: %s", line)
		}
	}
	path := filepath.Join(t.TempDir(), "metrics")
	rig.Must(t, os.WriteFile(path, []byte(metrics), 0o600))
	rig.Need(t, "promtool")
	rig.Start(t, "sh", "-c", "promtool check metrics < "+path).Succeed()

	for _, c := range []struct{ request, host, want string }{
		{"GET /healthz", "router.home.arpa:9810", " 200 "}, {"GET /healthz", "evil.example", " 403 "},
		{"POST /reload", address, " 405 "}, {"GET /capture", address, " 404 "},
	} {
		rig.WantContains(t, h.Gateway.Request(address, c.request, c.host), c.want)
	}
	if conn, err := h.Server.TryDial(0, address, time.Second); err == nil {
		t.Errorf("reached from the WAN, at %v", conn.LocalAddr().(*net.TCPAddr).IP)
	}
	rig.WantContains(t, rig.Start(t, rig.Binary, "check", "-c", rig.WriteConfig(t, rig.HomeSides+"[control]\nhttp = ':9810'")).Failure(), "would open it to the WAN")
}
