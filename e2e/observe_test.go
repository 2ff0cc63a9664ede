package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/internal/daemon/control"
	"qrouter/internal/daemon/state"
	"qrouter/nat"
	"qrouter/packet"
)

func sumOf(counts map[string]uint64) (sum uint64) {
	for _, n := range counts {
		sum += n
	}
	return sum
}

func wantBalance(t testing.TB, s control.Status) {
	t.Helper()
	ended := s.SentPackets + s.AbsorbedPackets + s.HeldPackets + sumOf(s.Drops)
	for _, class := range append(s.Upload.Classes, s.Download.Classes...) {
		ended += sumOf(class.Drops) + class.QueuedPackets + class.InFlightPackets - class.DuplicatedPackets
	}
	if ended != s.ReceivedPackets+s.CreatedPackets {
		t.Fatalf("%d packets are accounted for in %+v", ended, s)
	}
}

func TestTheCountersAgreeWithIperf(t *testing.T) {
	l := newLab(t, "[upload]\nrate = '5mbit'\nloss = '2%'\nseed = 1\n[[rule]]\nproto = 'udp'\ndscp = 'AF21'")
	transfer := l.iperf("-u -b 10M -t 2 -w 2M")
	sent := uint64(transfer.client.iperfReport().End.Sent.Packets)
	transfer.server.wait()
	var s control.Status
	eventually(t, "an empty queue", func() bool { s = l.router.status(); return s.Upload.Classes[3].QueuedPackets == 0 })

	// The server's kernel counts what arrives even after iperf3 has stopped listening. One more datagram is its greeting.
	var arrived uint64
	for line := range strings.Lines(l.server.run("nstat -as UdpInDatagrams UdpNoPorts UdpInErrors")) {
		var name string
		var n uint64
		_, _ = fmt.Sscan(line, &name, &n) // the heading gives 0
		arrived += n
	}
	c := s.Upload.Classes[3]
	read := uint64(transfer.server.iperfReport().End.Received.Bytes) / 1448
	if c.OfferedPackets != sent+1 || c.SentPackets != arrived || read > arrived || read < arrived*8/10 || sumOf(c.Drops) != sent+1-arrived {
		t.Errorf("iperf3 sent %d and read %d, %d arrived, but %+v", sent, read, arrived, c)
	}
	if c.Drops["link_loss"] == 0 || sumOf(c.Colours) != c.OfferedPackets || c.Colours["red"] == 0 || c.Promotions == 0 || c.TotalDelay.P90 < 1 || c.Weight != 4 {
		t.Errorf("%+v", c)
	}
	wantBalance(t, s)

	watch := l.router.ask("status", "--watch")
	eventually(t, "a second status", func() bool { return strings.Count(watch.output(), "upload: 5mbit, fuzzy") > 1 })
	wantContains(t, watch.output(), "link_loss")
	if watch.stop(syscall.SIGINT) != 0 {
		t.Error(watch.output())
	}
}

func TestCommandsFindTheirOwnRouterOrSayThatNoneRuns(t *testing.T) {
	socket := filepath.Join(t.TempDir(), strings.Repeat("long", 20), "qrouter.sock")
	must(t, os.Mkdir(filepath.Dir(socket), 0o755))
	labs := []*lab{newLab(t, bothWays("1mbit")), newLab(t, bothWays("2mbit")), newLab(t, bothWays("3mbit")+fmt.Sprintf("[control]\nsocket = %q", socket))}
	if info, err := os.Stat(socket); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket: %v, %v", info, err)
	}
	for i, l := range labs {
		if got := l.router.status().Upload.LimitBits; int(got) != (i+1)*1e6 {
			t.Errorf("router %d has a rate of %v", i+1, got)
		}
		l.router.stop(os.Kill)
		for _, command := range []string{"status", "flows", "reload", "capture"} {
			wantContains(t, l.router.ask(command).failure(), "no router is running")
		}
		startRouter(t, l.router.config).status()
	}
	wantContains(t, labs[0].router.ask("explain", "udp", clientIP+":1", serverIP+":2").succeed(), "lan0 → wan0", "mfred")
}

func TestFlowsAreListedAndFiltered(t *testing.T) {
	l := newLab(t, "[[rule]]\nport = 7\ndscp = 'AF31'")
	wantEcho(t, l.client.dial(4000, l.server.serve(serverIP+":7", echo)), 5000)
	l.client.run("ping -c 1 %s", serverIP6)
	var flow struct {
		LAN, Public, State, Class string
		UploadBytes               int `json:"upload_bytes"`
	}
	for _, filter := range [][]string{{"--proto", "tcp"}, {"--host", "10.0.0.0/24"}, {"--port", "7"}, {"--class", "AF3"}, {"--state", "established"}} {
		must(t, json.Unmarshal([]byte(l.router.ask(append(filter, "flows", "--json")...).succeed()), &flow)) // fails on two rows
		if flow.LAN != clientIP+":4000" || flow.Public != publicIP+":4000" || flow.State != "established" || flow.Class != "af3" || flow.UploadBytes < 5000 {
			t.Errorf("%v: %+v", filter, flow)
		}
	}
	wantContains(t, l.router.ask("flows").succeed(), "established", "icmp  [fd00::2]")
	wantContains(t, l.router.ask("flows", "--class", "gold").failure(), `--class: "gold" is none of`)
}

// newCrowdedLab starts a router with that many flows, by way of a state file.
func newCrowdedLab(t testing.TB, flows int, settings string) *lab {
	path, stateSettings := stateIn(t, "1h")
	must(t, state.Save(path, func(yield func(nat.Record) bool) {
		for i := 0; i < flows && yield(crowdFlow(i)); {
			i++
		}
	}, time.Now()))
	return newLab(t, fmt.Sprintf("%s[nat]\nmax_flows = %d\n%s", stateSettings, 2*flows, settings))
}

func crowdFlow(i int) nat.Record {
	port := uint16(2000 + i%20_000)
	return nat.Record{WANPort: port, State: nat.Open, Left: 5 * time.Minute, Flow: packet.Flow{
		Proto:  packet.UDP,
		LAN:    netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(10 + i%200)}), port),
		Remote: netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 51, 100, byte(10 + i/20_000)}), 9),
	}}
}

func TestReadersThatStopReadingHoldNothingUp(t *testing.T) {
	const flows = 50_000
	l := newCrowdedLab(t, flows, "")
	if rows := strings.Count(l.router.ask("flows").succeed(), "\n"); rows != 1+flows {
		t.Errorf("%d rows", rows)
	}
	for _, command := range []string{"flows", "capture"} {
		start(t, "sh", "-c", binary+" "+command+" -c "+l.router.config+" | (head -c 100 | od -c; echo stalled; sleep 60)").await(map[string]string{"flows": "stalled", "capture": "capturing"}[command])
	}
	echoThrough(t, l.client, l.server, serverIP, 64<<20)
	l.router.status()
	l.router.finish()
}

func TestTsharkReadsACapture(t *testing.T) {
	l := newLab(t, "[[rule]]\nport = 9\ndscp = 'EF'\n[download]\nloss = '100%'")
	path := filepath.Join(t.TempDir(), "capture.pcapng")
	toFile, toOutput := l.router.ask("capture", "-w", path), l.router.ask("capture", "--dropped", "--count", "1")
	toFile.await("capturing")
	toOutput.await("capturing")
	server := l.server.udp(serverIP + ":9")
	l.client.udp(clientIP+":4000").send(serverIP+":9", nil)
	server.receive()
	server.send(publicIP+":4000", nil)
	server.send(publicIP+":4001", nil)
	dropped := toOutput.succeed()
	if toFile.stop(syscall.SIGINT) != 0 {
		t.Fatal(toFile.output())
	}
	read := func(path string) string {
		return start(t, "tshark", "-r", path, "-T", "fields", "-e", "frame.interface_name", "-e", "ip.src", "-e", "ip.dst", "-e", "ip.dsfield.dscp", "-e", "frame.comment").succeed()
	}
	wantContains(t, read(path), "lan0\t10.0.0.2\t198.51.100.2\t0\t\n", "wan0\t198.51.100.1\t198.51.100.2\t46\t\n",
		"dropped: link_loss, on the way to lan0", "dropped: unsolicited, from wan0")
	must(t, os.WriteFile(path, []byte(dropped), 0o600))
	wantContains(t, l.router.ask("capture", "-w", path, "--count", "-1").failure(), "--count") // and the file stays
	wantContains(t, l.router.ask("capture", "-w", path+"/below").failure(), "not a directory")
	if got := read(path); strings.Count(got, "\n") != 1 || !strings.HasPrefix(got, "dropped\t") {
		t.Error(got)
	}
}

// request returns the whole HTTP response.
func (h *host) request(address, firstLine, hostHeader string) string {
	h.t.Helper()
	conn := h.dial(0, address)
	_, err := io.WriteString(conn, firstLine+" HTTP/1.0\r\nHost: "+hostHeader+"\r\n\r\n")
	must(h.t, err)
	return readAll(h.t, conn)
}

func TestHTTPShowsMetricsToTheLANAlone(t *testing.T) {
	const address = gatewayIP + ":9810"
	h := startHome(t, bothWays("10mbit")+"[control]\nhttp = '"+address+"'\nhttp_hosts = 'router.home.arpa'")
	h.client.run("ping -c 3 -i 0.01 -Q 0xb8 %s", serverIP)
	_, metrics, _ := strings.Cut(h.client.request(address, "GET /metrics", address), "\r\n\r\n")
	wantContains(t, metrics, `qrouter_class_sent_packets_total{class="ef",direction="upload"} 3`+"\n", `name="eth1"`)
	for line := range strings.Lines(metrics) {
		if !strings.HasPrefix(line, "#") && !strings.HasPrefix(line, "qrouter_") {
			t.Errorf("a foreign metric: %s", line)
		}
	}
	path := filepath.Join(t.TempDir(), "metrics")
	must(t, os.WriteFile(path, []byte(metrics), 0o600))
	need(t, "promtool")
	start(t, "sh", "-c", "promtool check metrics < "+path).succeed()

	for _, c := range []struct{ request, host, want string }{
		{"GET /healthz", "router.home.arpa:9810", " 200 "}, {"GET /healthz", "evil.example", " 403 "},
		{"POST /reload", address, " 405 "}, {"GET /capture", address, " 404 "},
	} {
		wantContains(t, h.gateway.request(address, c.request, c.host), c.want)
	}
	if conn, err := h.server.tryDial(0, address, time.Second); err == nil {
		t.Errorf("reached from the WAN, at %v", conn.LocalAddr().(*net.TCPAddr).IP)
	}
	wantContains(t, start(t, binary, "check", "-c", writeConfig(t, homeSides+"[control]\nhttp = ':9810'")).failure(), "would open it to the WAN")
}
