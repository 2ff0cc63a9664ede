package e2e

import (
	"fmt"
	"io"
	"net"
	"path/filepath"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func TestCoturnDetectsEachMappingAndFilteringBehaviour(t *testing.T) {
	t.Parallel()
	kinds := map[string]string{
		"endpoint-independent":       "Endpoint Independent",
		"address-dependent":          "Address Dependent",
		"address-and-port-dependent": "Address and Port Dependent",
	}
	// Detecting the filtering means waiting for answers that do not come, so all nine labs run at once.
	probes := map[*rig.Process][]string{}
	for mapping, mappingName := range kinds {
		for filtering, filteringName := range kinds {
			l := rig.NewLab(t, fmt.Sprintf("[nat]\nmapping = %q\nfiltering = %q", mapping, filtering))
			l.Server.Run("ip address add 198.51.100.3/24 dev wan0")
			l.Server.Start("turnserver -n --stun-only --no-tcp --no-tls --no-dtls --no-cli --log-file stdout --pidfile %s --db %s -L %s -L 198.51.100.3",
				filepath.Join(t.TempDir(), "pid"), filepath.Join(t.TempDir(), "db"), rig.ServerIP)
			for _, port := range []int{3478, 3479} {
				l.Server.AwaitListener("u src 198.51.100.3 and", port)
			}
			probes[l.Client.Start("turnutils_natdiscovery -m -f %s", rig.ServerIP)] = []string{
				"NAT with " + mappingName + " Mapping", "NAT with " + filteringName + " Filtering",
			}
		}
	}
	for probe, want := range probes {
		rig.WantContains(t, probe.Succeed(), want...)
	}
}

func TestPortForwardsAndHairpinning(t *testing.T) {
	t.Parallel()
	second := rig.NewHost(t)
	l := rig.NewLab(t, rig.SecondLAN(second)+`
		[[forward]]
		proto = "tcp"
		port = 8080
		to = "10.0.0.2:80"
		[[forward]]
		proto = "tcp"
		port = "9000-9002"
		to = "10.0.1.2:7000"
		[[forward]]
		proto = "udp"
		port = 53
		to = "10.0.0.2"
		from = "198.51.100.3"`)
	l.Client.Serve(rig.ClientIP+":80", rig.ReportEndpoints)
	second.Serve("10.0.1.2:7002", rig.ReportEndpoints)
	for _, c := range []struct {
		from       *rig.Host
		port, want string
	}{
		{l.Server, "8080", "198.51.100.2 to 10.0.0.2:80"},
		{l.Server, "9002", "198.51.100.2 to 10.0.1.2:7002"},
		{second, "8080", "198.51.100.1 to 10.0.0.2:80"},
		{l.Client, "8080", "198.51.100.1 to 10.0.0.2:80"},
	} {
		got := rig.ReadAll(t, c.from.Dial(0, rig.PublicIP+":"+c.port))
		if got != c.want {
			t.Errorf("port %s: %s, want %s", c.port, got, c.want)
		}
	}

	l.Server.Run("ip address add 198.51.100.3/24 dev wan0")
	resolver := l.Client.UDP(rig.ClientIP + ":53")
	l.Server.UDP(rig.ServerIP+":1").Send(rig.PublicIP+":53", []byte("other source"))
	l.Server.UDP("198.51.100.3:1").Send(rig.PublicIP+":53", []byte("allowed source"))
	got, _ := resolver.Receive()
	if string(got) != "allowed source" {
		t.Errorf("the %s got through", got)
	}

	// Two peers learn their public endpoints from a server, and punch a hole.
	rendezvous := l.Server.UDP(rig.ServerIP + ":3478")
	a := l.Client.UDP(rig.ClientIP + ":4000")
	b := second.UDP("10.0.1.2:4000")
	public := func(peer rig.UDPSocket) string {
		peer.Send(rig.ServerIP+":3478", nil)
		_, from := rendezvous.Receive()
		return from
	}
	publicA, publicB := public(a), public(b)
	a.Send(publicB, nil)
	l.Client.Run("ping -c 1 10.0.0.1") // follows it through the router
	b.Send(publicA, nil)
	_, from := a.Receive()
	if from != publicB {
		t.Errorf("a hairpinned packet came from %s, want %s", from, publicB)
	}
}

// Not parallel: the server's SYN must be sent while the client's is still queued.
func TestTCPSimultaneousOpenHalfCloseAndPortReuse(t *testing.T) {
	l := rig.NewLab(t, "[upload]\nrate = '100kbit'\nclass.be.queue = 'fifo'")
	// Filler traffic keeps the client's SYN in the queue until the server has sent its own.
	filler := l.Client.UDP(rig.ClientIP + ":1")
	for range 15 {
		filler.Send(rig.ServerIP+":9", make([]byte, 1400))
	}
	sniffer := l.Client.Sniff("lan0")
	theirs := make(chan net.Conn)
	go func() {
		conn, _ := l.Client.TryDial(4000, rig.ServerIP+":5000", rig.Timeout) // a failure shows below
		theirs <- conn
	}()
	rig.Eventually(t, "the client's SYN", func() bool { return l.Client.Run("ss -Htn state syn-sent") != "" })
	server := l.Server.Dial(5000, rig.PublicIP+":4000")
	go rig.Echo(server)
	rig.WantEcho(t, <-theirs, 100)
	bareSYNs := rig.CountBy(sniffer, func(head []byte) bool { return head[9] == 6 && header.TCP(head[20:]).Flags() == header.TCPFlagSyn })[true]
	if bareSYNs == 0 {
		t.Error("the server's SYN did not come in")
	}

	address := l.Server.Serve(rig.ServerIP+":0", func(conn net.Conn) {
		n, _ := io.Copy(io.Discard, conn) // a failure shows in n
		_, _ = fmt.Fprint(conn, n, " bytes")
	})
	for range 3 {
		conn := l.Client.Dial(4001, address)
		_, err := conn.Write(make([]byte, 10))
		rig.Must(t, err)
		rig.Must(t, conn.CloseWrite())
		rig.WantContains(t, rig.ReadAll(t, conn), "10 bytes")
		rig.Must(t, conn.Close())
	}
}

func TestAnOutOfWindowResetEndsNothing(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "[nat]\ntcp_closing_timeout = '1ms'")
	accepted := make(chan net.Conn)
	sniffer := l.Client.Sniff("lan0")
	address := l.Server.Serve(rig.ServerIP+":5000", func(conn net.Conn) {
		accepted <- conn
		<-t.Context().Done()
	})
	client := l.Client.Dial(4000, address)
	server := <-accepted
	rig.Eventually(t, "the SYN-ACK", func() bool { return len(sniffer.Seen()) > 0 })
	seq := header.TCP(sniffer.Seen()[0][20:]).SequenceNumber() + 1<<31
	l.Server.Inject("wan0", testpacket.Spec{Proto: packet.TCP, Src: address, Dst: rig.PublicIP + ":4000", Flags: header.TCPFlagRst, Seq: seq}.Raw())
	l.Client.Run("ping -c 2 -i 0.05 %s", rig.ServerIP) // outlasts the closing timeout

	// The server sends first, so that the client cannot open the flow anew.
	go rig.Echo(client)
	rig.Must(t, server.SetDeadline(time.Now().Add(rig.Timeout)))
	rig.WantEcho(t, server, 1000)
}

func TestAHostAtItsFlowLimitGetsAnICMPErrorAndOthersGoOn(t *testing.T) {
	t.Parallel()
	second := rig.NewHost(t)
	l := rig.NewLab(t, rig.SecondLAN(second)+"[nat]\nmax_host_flows = 3")
	address := l.Server.Serve(rig.ServerIP+":0", rig.Echo)
	running := []net.Conn{l.Client.Dial(0, address), l.Client.Dial(0, address), l.Client.Dial(0, address)}
	refused := l.Client.Start("ping -c 1 %s", rig.ServerIP)
	refused.Wait()
	rig.WantContains(t, refused.Output(), "From 10.0.0.1", "Packet filtered")
	for _, conn := range append(running, second.Dial(0, address)) {
		rig.WantEcho(t, conn, 1000)
	}
	drops := l.Router.Finish()[""].Drops
	if drops["host_limit"] != 1 {
		t.Errorf("drops %v", drops)
	}
}
