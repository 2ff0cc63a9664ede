package lab_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/lab"
	"qrouter/packet"
	"qrouter/qdisc"
)

func TestMain(m *testing.M) { lab.Main(m) }

const timeout = time.Minute

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// serveClientAddr answers each line with the address that it came from.
func serveClientAddr(t *testing.T, h *lab.Host) {
	listener, err := h.Listen("tcp", ":80")
	must(t, err)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				for lines := bufio.NewScanner(conn); lines.Scan(); {
					_, _ = fmt.Fprintln(conn, conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap())
				}
				_ = conn.Close()
			}()
		}
	}()
}

func queryAddr(conn net.Conn) (seenAs string, err error) {
	_, err = io.WriteString(conn, "?\n")
	if err = errors.Join(err, conn.SetDeadline(time.Now().Add(timeout))); err == nil {
		_, err = fmt.Fscanln(conn, &seenAs)
	}
	return seenAs, err
}

func wantSeenAs(t *testing.T, from *lab.Host, network, to string, want netip.Addr) net.Conn {
	t.Helper()
	conn, err := from.DialContext(t.Context(), network, to)
	must(t, err)
	if got, err := queryAddr(conn); err != nil || got != want.String() {
		t.Errorf("%s saw %q (%v), want %v", to, got, err, want)
	}
	return conn
}

func TestEachKindOfNodeShowsTheRightAddress(t *testing.T) {
	t.Parallel()
	l := lab.New(t, `
		[router.carrier]
		[router.home]
		behind = "carrier"
		subnet = "192.168.1.0/24"
		[router.twin]
		subnet = "192.168.1.0/24"
		forward = [{proto = "tcp", port = 8080, to = "bob:80"}]
		[router.campus]
		nat.enabled = false
		[router.faculty]
		behind = "campus"
		nat.enabled = false
		[host]
		alice.behind = "home"
		bob.behind = "twin"
		carol.behind = "faculty"
		dave = {behind = "campus", link.delay = "1ms"}
		server.address = "8.8.8.8"
		phone.link.rate = "10mbit"`)
	for _, name := range []string{"server", "bob", "carol", "dave", "phone"} {
		serveClientAddr(t, l.Host(name))
	}
	alice := l.Host("alice")
	bob := l.Host("bob")
	carol := l.Host("carol")
	dave := l.Host("dave")
	if alice.Addr() != bob.Addr() {
		t.Errorf("two homes may have one subnet:\n%v", l)
	}
	wantSeenAs(t, alice, "tcp", "8.8.8.8:80", l.Router("carrier").Addr())
	wantSeenAs(t, alice, "tcp6", "server:80", alice.Addr6())
	wantSeenAs(t, alice, "tcp", "twin:8080", l.Router("carrier").Addr())
	wantSeenAs(t, bob, "tcp", "carol:80", l.Router("twin").Addr())
	wantSeenAs(t, carol, "tcp", "dave:80", carol.Addr())
	wantSeenAs(t, dave, "tcp6", "carol:80", dave.Addr6())
	wantSeenAs(t, dave, "tcp", "phone:80", dave.Addr())
	wantSeenAs(t, l.Host("phone"), "tcp6", "server:80", l.Host("phone").Addr6())

	var unknown *net.DNSError
	if _, err := alice.DialContext(t.Context(), "tcp", "example.org:80"); !errors.As(err, &unknown) {
		t.Errorf("a name from outside: %v", err)
	}
}

func homeAndServer(t *testing.T, home lab.Node) *lab.Lab {
	return lab.Build(t, lab.Network{
		Routers: map[string]lab.Node{"home": home},
		Hosts:   map[string]lab.Node{"alice": {Behind: "home"}, "server": {Address: netip.MustParseAddr("203.0.113.9")}},
	})
}

func TestARoutersControls(t *testing.T) {
	t.Parallel()
	const delay = 25 * time.Millisecond
	l := homeAndServer(t, lab.Node{
		Rate:  10 * qdisc.Mbit,
		Delay: delay,
		Keys:  map[string]string{"rule.web.remote": "server", "rule.web.dscp": "AF21"},
	})
	alice := l.Host("alice")
	home := l.Router("home")
	serveClientAddr(t, l.Host("server"))
	began := time.Now()
	conn := wantSeenAs(t, alice, "tcp", "203.0.113.9:80", home.Addr())
	took := time.Since(began)
	if took < 4*delay {
		t.Errorf("two round trips took %v", took)
	}
	flows := home.Flows()
	if len(flows) != 1 || flows[0].Class != packet.AF2 || home.Stats().Pipelines[packet.Upload][packet.AF2].Sent.Packets == 0 {
		t.Fatalf("%+v", flows)
	}
	n := home.Reset(flows...)
	if n != 1 {
		t.Errorf("%d flows were reset", n)
	}
	if _, err := queryAddr(conn); !errors.Is(err, syscall.ECONNRESET) && !errors.Is(err, syscall.EPIPE) {
		t.Errorf("after a reset: %v", err)
	}
	forgotten := home.Forget(home.Flows()...)
	if len(home.Flows()) > 1 || forgotten > 1 {
		t.Errorf("%d were forgotten, and %v are left", forgotten, home.Flows())
	}

	must(t, home.Set("rule.no.remote=server", "rule.no.action=reject"))
	if _, err := alice.DialContext(t.Context(), "tcp", "server:80"); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("under a rule: %v", err)
	}
	must(t, home.Unset())
	wantSeenAs(t, alice, "tcp", "server:80", home.Addr())
	for _, wrong := range []string{"link.delay", "link.dealy=1ms", "behind=home"} {
		if home.Set(wrong) == nil {
			t.Errorf("%s was taken", wrong)
		}
	}
}

// No datagram is lost while ARP and neighbour discovery are under way.
func TestTheFirstDatagramsArrive(t *testing.T) {
	t.Parallel()
	wantBurstsArrive(t, homeAndServer(t, lab.Node{}), "udp4", "udp6")
}

// wantBurstsArrive sends a burst of datagrams from alice to the server in each network.
func wantBurstsArrive(t *testing.T, l *lab.Lab, networks ...string) {
	server, err := l.Host("server").ListenPacket("udp", ":53")
	must(t, err)
	must(t, server.SetDeadline(time.Now().Add(timeout)))
	for _, network := range networks {
		conn, err := l.Host("alice").DialContext(t.Context(), network, "server:53")
		must(t, err)
		const burst = 20
		for range burst {
			_, err = conn.Write([]byte("x"))
			must(t, err)
		}
		for range burst {
			_, _, err = server.ReadFrom(make([]byte, 1))
			must(t, err)
		}
	}
}

// isLocked reports whether a process still holds a file with flock(1).
func isLocked(t *testing.T, path string) bool {
	file, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return false
	}
	must(t, err)
	defer func() { _ = file.Close() }()
	return syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for began := time.Now(); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Since(began) > timeout {
			t.Fatal("gave up waiting for", what)
		}
	}
}

const (
	lockVariable  = "LAB_TEST_LOCK"
	crashVariable = "LAB_TEST_CRASH"
)

func TestALabWithADaemon(t *testing.T) {
	lock := os.Getenv(lockVariable)
	if lock == "" {
		t.Skip("it is a part of TestCommandsEndWithTheLabHoweverThatEnds")
	}
	l := lab.New(t, fmt.Sprintf("[host.alice]\n[host.server]\nrun = 'setsid flock %s sleep 300 >/dev/null 2>&1 &'", lock))
	out, err := l.Host("alice").Command("sh", "-c", "uname -n; ls /sys/class/net; getent ahostsv4 server").CombinedOutput()
	must(t, err)
	got := string(out)
	if !strings.HasPrefix(got, "alice\n") ||
		!strings.Contains(got, "eth0") ||
		!strings.Contains(got, l.Host("server").Addr().String()) {
		t.Fatal(got)
	}
	eventually(t, "the daemon", func() bool { return isLocked(t, lock) })
	fmt.Println("the daemon runs")
	if os.Getenv(crashVariable) == "true" {
		must(t, syscall.Kill(os.Getpid(), syscall.SIGKILL))
	}
}

func TestCommandsEndWithTheLabHoweverThatEnds(t *testing.T) {
	t.Parallel()
	for _, crashes := range []bool{false, true} {
		lock := t.TempDir() + "/lock"
		test := exec.Command(os.Args[0], "-test.run=TestALabWithADaemon")
		test.Env = append(os.Environ(), lockVariable+"="+lock, fmt.Sprint(crashVariable, "=", crashes))
		if out, err := test.CombinedOutput(); (err != nil) != crashes || !strings.Contains(string(out), "the daemon runs") {
			t.Fatalf("%v\n%s", err, out)
		}
		eventually(t, "the daemon's end", func() bool { return !isLocked(t, lock) })
	}
}

// With a slot, the router writes them all at once, which on a TUN device it does in batches.
func TestDatagramsThatLeaveTogetherArrive(t *testing.T) {
	t.Parallel()
	l := lab.New(t, "router.home.link.netem = 'slot 100ms'\nhost.alice.behind = 'home'\n[host.server]")
	wantBurstsArrive(t, l, "udp6")
}
