package lab_test

import (
	"context"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/lab"
)

// arrives sends datagrams one way, and reports whether one has arrived. It waits long only if one is expected.
func arrives(t *testing.T, l *lab.Lab, network, from, to string, expected bool) bool {
	t.Helper()
	receiver, err := l.Host(to).ListenPacket(network, ":9")
	must(t, err)
	defer func() { _ = receiver.Close() }()
	sender, err := l.Host(from).DialContext(t.Context(), network, to+":9")
	must(t, err)
	defer func() { _ = sender.Close() }()
	for began := time.Now(); time.Since(began) < 200*time.Millisecond || expected && time.Since(began) < timeout; {
		_, _ = sender.Write([]byte("x")) // it may report an earlier one's ICMP error
		must(t, receiver.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
		if _, _, err := receiver.ReadFrom(make([]byte, 1)); err == nil {
			return true
		}
	}
	return false
}

// wantPaths takes words like "a>b", or "a/b" for a path that is cut.
func wantPaths(t *testing.T, l *lab.Lab, paths string) {
	t.Helper()
	for path := range strings.FieldsSeq(paths) {
		from, to, isOpen := strings.Cut(path, ">")
		if !isOpen {
			from, to, _ = strings.Cut(path, "/")
		}
		for _, network := range []string{"udp4", "udp6"} {
			if network == "udp6" && !l.Host(from).Addr6().IsValid() {
				continue
			}
			if arrives(t, l, network, from, to, isOpen) != isOpen {
				t.Errorf("%s does not hold for %s", path, network)
			}
		}
	}
}

func TestAPartitionHoldsBetweenAnyTwoHosts(t *testing.T) {
	t.Parallel()
	l := lab.New(t, `
		group.servers = ["s", "linked"]
		router.home = {}
		host = {a.behind = "home", b.behind = "home", s = {}, linked.link.delay = "1ms"}`)
	must(t, l.Partition("a", "b,s"))
	wantPaths(t, l, "a/b b/a a/s b>s a>linked")
	must(t, l.Heal("a", "b"))
	wantPaths(t, l, "a>b a/s")
	must(t, l.Heal())
	must(t, l.Partition("home", "servers"))
	wantPaths(t, l, "a>b a/linked b/s s>linked")
	must(t, l.Heal())
	must(t, l.PartitionOneWay("s", "linked"))
	wantPaths(t, l, "s/linked linked>s")
	must(t, l.HealOneWay("s", "linked"))
	wantPaths(t, l, "s>linked a>s")
	if err := l.Partition("a", "nobody"); err == nil || !strings.Contains(err.Error(), `"nobody"`) {
		t.Errorf("got %v", err)
	}
}

func TestTheLatencyMatrixAddsToLinksAndOutlastsAPartition(t *testing.T) {
	t.Parallel()
	l := lab.New(t, `
		group.eu = ["a", "b"]
		latency.eu.c = "40ms"
		host = {a.link.delay = "10ms", b = {}, c = {}}`)
	serveClientAddr(t, l.Host("c"))
	must(t, l.Partition("c"))
	must(t, l.Heal())
	for host, least := range map[string]time.Duration{"a": 100 * time.Millisecond, "b": 80 * time.Millisecond} {
		conn := wantSeenAs(t, l.Host(host), "tcp", "c:80", l.Host(host).Addr())
		began := time.Now()
		_, err := queryAddr(conn)
		if rtt := time.Since(began); err != nil || rtt < least {
			t.Errorf("%s: RTT %v, %v", host, rtt, err)
		}
	}
}

func TestStopPauseAndRestartReachEveryProcessOfARun(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	l := lab.New(t, fmt.Sprintf(`
		[host.db]
		ready = "test -e %[1]s/pid"
		run = """cd %[1]s; trap 'echo TERM >>signals; exit' TERM
			setsid flock lock sh -c 'echo $$ >new; mv new pid; exec sleep 300' &
			wait"""`, dir))
	db := l.Host("db")
	read := func(path string) string {
		text, _ := os.ReadFile(path) // a missing file is an empty one
		return strings.TrimSpace(string(text))
	}
	isStopped := func() bool { return strings.Contains(read("/proc/"+read(dir+"/pid")+"/status"), "State:\tT") }

	must(t, db.Pause())
	if !isStopped() || db.Start() == nil {
		t.Error("the daemon is not paused")
	}
	must(t, db.Resume())
	eventually(t, "the daemon to go on", func() bool { return !isStopped() })

	must(t, db.Stop(syscall.SIGKILL))
	if isLocked(t, dir+"/lock") || read(dir+"/signals") != "" || db.Pause() == nil {
		t.Error("the run has not crashed")
	}
	must(t, os.Remove(dir+"/pid"))
	must(t, db.Start())
	if !isLocked(t, dir+"/lock") {
		t.Error("Start has returned before the run was ready")
	}
	must(t, db.Restart(syscall.SIGTERM))
	if got := read(dir + "/signals"); got != "TERM" {
		t.Errorf("the run got %q", got)
	}
}

func TestARoutersRestartForgetsItsFlowsAndAPauseDoesNot(t *testing.T) {
	t.Parallel()
	l := lab.New(t, "router.home = {}\nhost = {a.behind = 'home', s = {}}")
	home := l.Router("home")
	wantPaths(t, l, "a>s")
	must(t, home.Pause())
	wantPaths(t, l, "a/s")
	if len(home.Flows()) == 0 {
		t.Error("the pause has ended the flows")
	}
	must(t, home.Restart())
	if flows := home.Flows(); len(flows) > 0 {
		t.Errorf("%v are left", flows)
	}
	wantPaths(t, l, "a>s")
}

func TestTheDefaultRouteFollowsTheCarrierAndASourceKeepsItsUplink(t *testing.T) {
	t.Parallel()
	l := lab.Build(t, lab.Network{
		Routers: map[string]lab.Node{"wifi": {}, "lte": {}},
		Hosts:   map[string]lab.Node{"phone": {Behind: "wifi,lte"}, "s": {}},
	})
	phone, wifi, lte := l.Host("phone"), l.Router("wifi").Addr(), l.Router("lte").Addr()
	serveClientAddr(t, l.Host("s"))
	wantSeenAs(t, phone, "tcp", "s:80", wifi)
	must(t, phone.Set("carrier.wifi=false"))
	overLTE := wantSeenAs(t, phone, "tcp", "s:80", lte)
	must(t, phone.Unset())
	wantSeenAs(t, phone, "tcp", "s:80", wifi)
	if seenAs, err := queryAddr(overLTE); err != nil || seenAs != lte.String() {
		t.Errorf("the connection over LTE is seen as %s: %v", seenAs, err)
	}
	if phone.Set("carrier.dsl=false") == nil || phone.Set("link.delay=1ms") == nil {
		t.Error("a key without an effect is taken")
	}
}

func TestLookupsCrossTheLinks(t *testing.T) {
	t.Parallel()
	l := lab.Build(t, lab.Network{Hosts: map[string]lab.Node{"a": {}, "s": {}}, Keys: map[string]string{"dns": "true"}})
	serveClientAddr(t, l.Host("s"))
	wantSeenAs(t, l.Host("a"), "tcp", "s:80", l.Host("a").Addr())
	if out, err := l.Host("a").Command("getent", "ahostsv4", "s").Output(); err != nil || !strings.HasPrefix(string(out), l.Host("s").Addr().String()) {
		t.Errorf("%s, %v", out, err)
	}
	must(t, l.Partition("a", "dns"))
	wantSeenAs(t, l.Host("a"), "tcp", net.JoinHostPort(l.Host("s").Addr().String(), "80"), l.Host("a").Addr())
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	if _, err := l.Host("a").DialContext(ctx, "tcp", "s:80"); err == nil {
		t.Error("a dial resolves the name without the DNS server")
	}
	if out, err := l.Host("a").Command("env", "RES_OPTIONS=timeout:1 attempts:1", "getent", "ahostsv4", "s").Output(); err == nil {
		t.Errorf("a program resolves %s without the DNS server", out)
	}
}

func TestARecordIsFinishedWithItsTest(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	t.Run("recorded", func(t *testing.T) {
		l := lab.Options{Record: dir}.New(t, "host = {a.link.delay = '1ms', b = {}}")
		wantPaths(t, l, "a>b")
		must(t, l.Partition("a"))
	})
	page, err := os.ReadFile(dir + "/report.html")
	must(t, err)
	for _, want := range []string{"recorded has passed", "partition a", "<td>a upload"} {
		if !strings.Contains(string(page), want) {
			t.Errorf("the report lacks %q", want)
		}
	}
}
