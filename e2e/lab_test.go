package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"qrouter/internal/daemon/control"
	"qrouter/internal/linux/namespace"
)

// The addresses of the usual lab.
const (
	clientIP = "10.0.0.2"
	publicIP = "198.51.100.1"
	serverIP = "198.51.100.2"

	clientIP6 = "fd00::2"
	serverIP6 = "2001:db8::2"
)

// host is a named network namespace that lasts as long as the test.
type host struct {
	t    testing.TB
	name string
}

var hostCount atomic.Int32

func newHost(t testing.TB) *host { return newNamedHost(t, fmt.Sprint("host", hostCount.Add(1))) }

func newNamedHost(t testing.TB, name string) *host {
	t.Helper()
	start(t, "ip", "netns", "add", name).succeed()
	t.Cleanup(func() { start(t, "ip", "netns", "delete", name).succeed() })
	h := &host{t, name}
	h.run("ip link set lo up")
	return h
}

// start runs a command line, which is split at spaces, in the background.
func (h *host) start(format string, args ...any) *process {
	h.t.Helper()
	words := strings.Fields(fmt.Sprintf(format, args...))
	need(h.t, words[0])
	return start(h.t, append([]string{"ip", "netns", "exec", h.name}, words...)...)
}

func (h *host) run(format string, args ...any) string {
	h.t.Helper()
	return h.start(format, args...).succeed()
}

// do runs f inside the namespace, for it to open sockets there.
func (h *host) do(f func() error) {
	h.t.Helper()
	ns, err := namespace.Open(h.name)
	if err == nil {
		defer ns.Close()
		err = ns.Do(f)
	}
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *host) sysctl(name, value string) {
	h.t.Helper()
	h.do(func() error { return os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0) })
}

func writeConfig(t testing.TB, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

// routerProcess is a running `qrouter run`.
type routerProcess struct {
	*process
	config string
}

func startRouter(t testing.TB, configPath string) routerProcess {
	t.Helper()
	return awaitRouter(start(t, binary, "run", "-c", configPath), configPath)
}

func awaitRouter(p *process, configPath string) routerProcess {
	p.t.Helper()
	p.await(`"running"`)
	return routerProcess{p, configPath}
}

// ask runs one of the commands that talk to the router.
func (d routerProcess) ask(args ...string) *process {
	d.t.Helper()
	return start(d.t, append(append([]string{binary}, args...), "-c", d.config)...)
}

func (d routerProcess) status() (status control.Status) {
	d.t.Helper()
	must(d.t, json.Unmarshal([]byte(d.ask("status", "--json").succeed()), &status))
	return status
}

func (d routerProcess) rewrite(text string) { must(d.t, os.WriteFile(d.config, []byte(text), 0o644)) }

// totals is a line of the log that a router writes when it stops.
type totals struct {
	Message, Direction, Class       string
	Received, Offered, Sent, Queued int
	ECNMarks                        int `json:"ecn_marks"`
	Drops                           map[string]int
}

// finish stops the router, and returns its totals by "upload be" and so on, and under "".
func (d routerProcess) finish() map[string]totals {
	d.t.Helper()
	if code := d.stop(syscall.SIGTERM); code != 0 {
		d.t.Fatalf("exit code %d:\n%s", code, d.output())
	}
	all := map[string]totals{}
	for line := range strings.Lines(d.stderr.String()) {
		var entry totals
		if err := json.Unmarshal([]byte(line), &entry); err != nil {
			d.t.Fatalf("%v: %s", err, line)
		}
		all[strings.TrimSpace(entry.Direction+" "+entry.Class)] = entry
	}
	return all
}

// lab is a client and a server with a router between them.
type lab struct {
	client, server *host
	router         routerProcess
}

// labConfig ends inside [wan], so settings may begin with more keys for it.
func labConfig(client, server *host, settings string) string {
	return fmt.Sprintf(`
[[lan]]
tun = "lan0"
address = "10.0.0.1/24"
address6 = "fd00::1/64"
netns = %q
[wan]
tun = "wan0"
address = "198.51.100.1/24"
address6 = "2001:db8::1/64"
netns = %q
%s`, client.name, server.name, settings)
}

func newLab(t testing.TB, settings string) *lab {
	t.Helper()
	l := &lab{client: newHost(t), server: newHost(t)}
	l.router = startRouter(t, writeConfig(t, labConfig(l.client, l.server, settings)))
	return l
}

func bothWays(rate string) string {
	return fmt.Sprintf("[upload]\nrate = %q\n[download]\nrate = %[1]q\n", rate)
}

// secondLAN returns the settings that put a host at 10.0.1.2.
func secondLAN(h *host) string {
	return fmt.Sprintf("[[lan]]\ntun = 'lan1'\naddress = '10.0.1.1/24'\nnetns = %q\n", h.name)
}

// The addresses of the host behind the server.
const farIP, farIP6 = "203.0.113.2", "2001:db8:1::2"

// extend makes the server a router, with one more host behind it on a link of that MTU.
func (l *lab) extend(mtu int) (far *host) {
	far = newHost(l.server.t)
	for _, h := range []*host{l.server, far} {
		h.sysctl("net.ipv4.icmp_ratelimit", "0")
		h.sysctl("net.ipv6.icmp.ratelimit", "0")
	}
	l.server.sysctl("net.ipv4.ip_forward", "1")
	l.server.sysctl("net.ipv6.conf.all.forwarding", "1")
	l.server.wire(far, mtu)
	far.run("ip route add default via 203.0.113.1")
	far.run("ip route add default via 2001:db8:1::1")
	eventually(far.t, "the far host", func() bool { return l.server.start("ping -c 1 -W 0.1 %s", farIP6).wait() == 0 })
	return far
}

// wire joins two hosts with a veth pair, and gives the second the far addresses.
func (h *host) wire(far *host, mtu int) {
	h.sysctl("net.ipv6.conf.default.accept_dad", "0")
	far.sysctl("net.ipv6.conf.default.accept_dad", "0")
	h.run("ip link add far0 mtu %d type veth peer name eth0 mtu %[1]d netns %s", mtu, far.name)
	h.bringUp("far0", "203.0.113.1/24", "2001:db8:1::1/64")
	far.bringUp("eth0", farIP+"/24", farIP6+"/64")
}

func (h *host) bringUp(device string, addresses ...string) {
	for _, address := range addresses {
		h.run("ip address add %s dev %s", address, device)
	}
	h.run("ip link set %s up", device)
}
