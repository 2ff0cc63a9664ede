package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

// The addresses of the home, beside those of the usual lab.
const (
	homeIP, homeIP6       = "192.168.1.2", "fd00::2"
	gatewayIP, gatewayIP6 = "192.168.1.1", "fd00::1"
)

// home is a client, a gateway and a server on veth pairs. The server knows the
// way to the LAN, so that whatever leaks would work.
type home struct {
	client, gateway, server *host
	router                  routerProcess
	config                  string
}

const homeSides = "[[lan]]\ninterface = 'eth1'\n[wan]\ninterface = 'eth0'\n"

func newHome(t testing.TB, settings string) *home {
	h := &home{client: newHost(t), gateway: newHost(t), server: newHost(t), config: writeConfig(t, homeSides+settings)}
	for _, machine := range []*host{h.client, h.gateway, h.server} {
		machine.sysctl("net.ipv6.conf.default.accept_dad", "0")
		machine.sysctl("net.ipv4.conf.all.forwarding", "0") // a new namespace takes after the machine
	}
	h.gateway.sysctl("net.ipv4.conf.all.rp_filter", "1")
	h.gateway.run("ip link add eth1 type veth peer name eth0 netns %s", h.client.name)
	h.gateway.bringUp("eth1", gatewayIP+"/24", gatewayIP6+"/64")
	h.client.bringUp("eth0", homeIP+"/24", homeIP6+"/64")
	h.client.route("default via "+gatewayIP, "default via "+gatewayIP6)
	h.plugWAN(publicIP)
	return h
}

func (h *host) route(routes ...string) {
	for _, route := range routes {
		h.run("ip route replace %s", route)
	}
}

func (h *home) plugWAN(address string) {
	h.gateway.run("ip link add eth0 type veth peer name eth0 netns %s", h.server.name)
	h.gateway.bringUp("eth0", address+"/24", "2001:db8::1/64")
	h.server.bringUp("eth0", serverIP+"/24", serverIP6+"/64")
	h.gateway.route("default via "+serverIP, "default via "+serverIP6)
	h.server.route("192.168.1.0/24 via "+address, "fd00::/64 via 2001:db8::1")
	for from, to := range map[*host]string{h.gateway: serverIP6, h.client: gatewayIP6} {
		eventually(from.t, "IPv6 on the wire", func() bool { return from.reaches(to) })
	}
}

func (h *host) reaches(address string) bool {
	return h.start("ping -c 1 -W 0.2 %s", address).wait() == 0
}

func (h *home) start() {
	h.gateway.t.Helper()
	h.router = awaitRouter(h.gateway.start("%s run -c %s", binary, h.config), h.config)
}

func startHome(t testing.TB, settings string) *home {
	h := newHome(t, settings)
	h.start()
	return h
}

const homeDelay = "[link]\ndelay = '10ms'\n"

// startExampleHome runs deploy/gateway.toml with that download rate.
func startExampleHome(t testing.TB, download, settings string) *home {
	example, err := os.ReadFile("../deploy/gateway.toml")
	must(t, err)
	h := newHome(t, "")
	h.config = writeConfig(t, strings.NewReplacer("/var/lib/qrouter", t.TempDir(), "100mbit", download).Replace(string(example))+settings)
	h.start()
	return h
}

// neighbourIP is a second address of the client's, which the router takes for a second host.
const neighbourIP = "192.168.1.3"

// startTwoRates runs the README's shortest config.
func startTwoRates(t testing.TB, up, down, settings string) *home {
	h := startHome(t, fmt.Sprintf("[upload]\nrate = %q\n[download]\nrate = %q\n%s", up, down, settings))
	h.client.run("ip address add %s/24 dev eth0", neighbourIP)
	return h
}

// behindALine returns a host beyond the server, whose downloads pass a TBF of that rate there.
// On the sender itself, a TBF would hold its sockets back in place of queueing.
func (h *home) behindALine(rate string) (far *host) {
	far = (&lab{server: h.server}).extend(1500)
	h.server.run("tc qdisc add dev eth0 root tbf rate %s burst 4k latency 300ms", rate)
	return far
}

// setup lists all that the router may change on the gateway.
func (h *home) setup() string {
	all := h.gateway.run("ip -4 rule") + h.gateway.run("ip -6 rule") + h.gateway.run("ip -4 route show table all") + h.gateway.run("ip -brief address")
	for _, pattern := range []string{"ipv4/ip_*", "ipv4/conf/*/*", "ipv6/conf/*/forwarding", "ipv6/conf/*/accept_ra"} {
		all += start(h.gateway.t, "ip", "netns", "exec", h.gateway.name, "sh", "-c", "grep -s . /proc/sys/net/"+pattern).succeed()
	}
	return all
}

func (h *home) wantSetup(want string) {
	h.gateway.t.Helper()
	if got := h.setup(); got != want {
		var differences []string
		for line := range strings.Lines(got + want) {
			if !strings.Contains(got, line) || !strings.Contains(want, line) {
				differences = append(differences, line)
			}
		}
		h.gateway.t.Errorf("the host is not as it was:\n%s", strings.Join(differences, ""))
	}
}

// wantSeenAs checks a connection from the client to the server.
func (h *home) wantSeenAs(server, want string) {
	h.client.t.Helper()
	got := readAll(h.client.t, h.client.dial(0, h.server.serve(server+":0", tellEnds)))
	if !strings.HasPrefix(got, want+" to") {
		h.client.t.Errorf("the server saw %s, want it from %s", got, want)
	}
}

func stateIn(t testing.TB, interval string) (path, settings string) {
	path = t.TempDir() + "/nat.state"
	return path, fmt.Sprintf("[state]\nfile = %q\ninterval = %q\n", path, interval)
}
