package rig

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
	ClientIP = "10.0.0.2"
	PublicIP = "198.51.100.1"
	ServerIP = "198.51.100.2"

	ClientIP6 = "fd00::2"
	ServerIP6 = "2001:db8::2"
)

// Host is a named network namespace that lasts as long as the test.
type Host struct {
	T    testing.TB
	Name string
}

var hostCount atomic.Int32

func NewHost(t testing.TB) *Host { return NewNamedHost(t, fmt.Sprint("host", hostCount.Add(1))) }

func NewNamedHost(t testing.TB, name string) *Host {
	t.Helper()
	Start(t, "ip", "netns", "add", name).Succeed()
	t.Cleanup(func() { Start(t, "ip", "netns", "delete", name).Succeed() })
	h := &Host{t, name}
	h.Run("ip link set lo up")
	return h
}

// Start runs a command line, which is split at spaces, in the background.
func (h *Host) Start(format string, args ...any) *Process {
	h.T.Helper()
	words := strings.Fields(fmt.Sprintf(format, args...))
	Need(h.T, words[0])
	return Start(h.T, append([]string{"ip", "netns", "exec", h.Name}, words...)...)
}

func (h *Host) Run(format string, args ...any) string {
	h.T.Helper()
	return h.Start(format, args...).Succeed()
}

// Do runs f inside the namespace, for it to open sockets there.
func (h *Host) Do(f func() error) {
	h.T.Helper()
	ns, err := namespace.Open(h.Name)
	if err == nil {
		defer ns.Close()
		err = ns.Do(f)
	}
	if err != nil {
		h.T.Fatal(err)
	}
}

func (h *Host) Sysctl(name, value string) {
	h.T.Helper()
	h.Do(func() error { return os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0) })
}

func WriteConfig(t testing.TB, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

// RouterProcess is a running `qrouter run`.
type RouterProcess struct {
	*Process
	Config string
}

func StartRouter(t testing.TB, configPath string) RouterProcess {
	t.Helper()
	return AwaitRouter(Start(t, Binary, "run", "-c", configPath), configPath)
}

func AwaitRouter(p *Process, configPath string) RouterProcess {
	p.T.Helper()
	p.Await(`"running"`)
	return RouterProcess{p, configPath}
}

// Ask starts a qrouter command, such as status, for this router.
func (d RouterProcess) Ask(args ...string) *Process {
	d.T.Helper()
	return Start(d.T, append(append([]string{Binary}, args...), "-c", d.Config)...)
}

func (d RouterProcess) Status() (status control.Status) {
	d.T.Helper()
	Must(d.T, json.Unmarshal([]byte(d.Ask("status", "--json").Succeed()), &status))
	return status
}

func (d RouterProcess) Rewrite(text string) { Must(d.T, os.WriteFile(d.Config, []byte(text), 0o644)) }

// Totals is a line of the log that a router writes when it stops.
type Totals struct {
	Message, Direction, Class       string
	Received, Offered, Sent, Queued int
	ECNMarks                        int `json:"ecn_marks"`
	Drops                           map[string]int
}

// Finish stops the router, and returns its totals by "upload be" and so on, and under "".
func (d RouterProcess) Finish() map[string]Totals {
	d.T.Helper()
	code := d.Stop(syscall.SIGTERM)
	if code != 0 {
		d.T.Fatalf("exit code %d:\n%s", code, d.Output())
	}
	all := map[string]Totals{}
	for line := range strings.Lines(d.Stderr.String()) {
		var entry Totals
		if err := json.Unmarshal([]byte(line), &entry); err != nil {
			d.T.Fatalf("%v: %s", err, line)
		}
		all[strings.TrimSpace(entry.Direction+" "+entry.Class)] = entry
	}
	return all
}

// Lab is a client and a server with a router between them.
type Lab struct {
	Client, Server *Host
	Router         RouterProcess
}

// LabConfig ends inside [wan], so settings may begin with more keys for it.
func LabConfig(client, server *Host, settings string) string {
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
%s`, client.Name, server.Name, settings)
}

func NewLab(t testing.TB, settings string) *Lab {
	t.Helper()
	l := &Lab{Client: NewHost(t), Server: NewHost(t)}
	l.Router = StartRouter(t, WriteConfig(t, LabConfig(l.Client, l.Server, settings)))
	return l
}

func BothWays(rate string) string {
	return fmt.Sprintf("[upload]\nrate = %q\n[download]\nrate = %[1]q\n", rate)
}

// SecondLAN returns the settings that put a host at 10.0.1.2.
func SecondLAN(h *Host) string {
	return fmt.Sprintf("[[lan]]\ntun = 'lan1'\naddress = '10.0.1.1/24'\nnetns = %q\n", h.Name)
}

// The addresses of the host behind the server.
const FarIP, FarIP6 = "203.0.113.2", "2001:db8:1::2"

// AddFarHost makes the server a router, with one more host behind it on a link of that MTU.
func (l *Lab) AddFarHost(mtu int) (far *Host) {
	far = NewHost(l.Server.T)
	for _, h := range []*Host{l.Server, far} {
		h.Sysctl("net.ipv4.icmp_ratelimit", "0")
		h.Sysctl("net.ipv6.icmp.ratelimit", "0")
	}
	l.Server.Sysctl("net.ipv4.ip_forward", "1")
	l.Server.Sysctl("net.ipv6.conf.all.forwarding", "1")
	l.Server.connectFarHost(far, mtu)
	far.Run("ip route add default via 203.0.113.1")
	far.Run("ip route add default via 2001:db8:1::1")
	Eventually(far.T, "the far host", func() bool { return l.Server.Start("ping -c 1 -W 0.1 %s", FarIP6).Wait() == 0 })
	return far
}

// connectFarHost joins two hosts with a veth pair, and gives the second the far addresses.
func (h *Host) connectFarHost(far *Host, mtu int) {
	h.Sysctl("net.ipv6.conf.default.accept_dad", "0")
	far.Sysctl("net.ipv6.conf.default.accept_dad", "0")
	h.Run("ip link add far0 mtu %d type veth peer name eth0 mtu %[1]d netns %s", mtu, far.Name)
	h.BringUp("far0", "203.0.113.1/24", "2001:db8:1::1/64")
	far.BringUp("eth0", FarIP+"/24", FarIP6+"/64")
}

func (h *Host) BringUp(device string, addresses ...string) {
	for _, address := range addresses {
		h.Run("ip address add %s dev %s", address, device)
	}
	h.Run("ip link set %s up", device)
}
