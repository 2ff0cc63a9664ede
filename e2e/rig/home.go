package rig

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

// The addresses of the home, beside those of the usual lab.
const (
	HomeIP, HomeIP6       = "192.168.1.2", "fd00::2"
	GatewayIP, GatewayIP6 = "192.168.1.1", "fd00::1"
)

// Home is a client, a gateway and a server on veth pairs. The server has a
// route to the LAN, so that whatever leaks would work.
type Home struct {
	Client, Gateway, Server *Host
	Router                  RouterProcess
	Config                  string
}

const HomeSides = "[[lan]]\ninterface = 'eth1'\n[wan]\ninterface = 'eth0'\n"

func NewHome(t testing.TB, settings string) *Home {
	h := &Home{Client: NewHost(t), Gateway: NewHost(t), Server: NewHost(t), Config: WriteConfig(t, HomeSides+settings)}
	for _, machine := range []*Host{h.Client, h.Gateway, h.Server} {
		machine.Sysctl("net.ipv6.conf.default.accept_dad", "0")
		machine.Sysctl("net.ipv4.conf.all.forwarding", "0") // a new namespace inherits the machine's setting
	}
	h.Gateway.Sysctl("net.ipv4.conf.all.rp_filter", "1")
	h.PlugLAN()
	h.PlugWAN(PublicIP)
	return h
}

func (h *Home) PlugLAN() {
	h.Gateway.Run("ip link add eth1 type veth peer name eth0 netns %s", h.Client.Name)
	h.Gateway.BringUp("eth1", GatewayIP+"/24", GatewayIP6+"/64")
	h.Client.BringUp("eth0", HomeIP+"/24", HomeIP6+"/64")
	h.Client.Route("default via "+GatewayIP, "default via "+GatewayIP6)
	Eventually(h.Client.T, "IPv6 on the LAN", func() bool { return h.Client.Reaches(GatewayIP6) })
}

func (h *Host) Route(routes ...string) {
	for _, route := range routes {
		h.Run("ip route replace %s", route)
	}
}

func (h *Home) PlugWAN(address string) {
	h.addWAN()
	h.addressWAN(address)
}

// RecreateWAN makes the WAN interface anew. As with PPP, its address comes later: in tc/eBPF mode,
// once the router has attached its filters.
func (h *Home) RecreateWAN(mode AttachMode) {
	h.Gateway.Run("ip link delete eth0")
	h.addWAN()
	Eventually(h.Gateway.T, "the new WAN's tc filters", func() bool {
		return mode != Wire || strings.Contains(h.Gateway.Run("tc filter show dev eth0 ingress"), "qrouter:") &&
			strings.Contains(h.Gateway.Run("tc filter show dev eth0 egress"), "qrouter:")
	})
	h.addressWAN(PublicIP)
}

func (h *Home) addWAN() {
	h.Gateway.Run("ip link add eth0 type veth peer name eth0 netns %s", h.Server.Name)
}

func (h *Home) addressWAN(address string) {
	h.Gateway.BringUp("eth0", address+"/24", "2001:db8::1/64")
	h.Server.BringUp("eth0", ServerIP+"/24", ServerIP6+"/64")
	h.Gateway.Route("default via "+ServerIP, "default via "+ServerIP6)
	h.Server.Route("192.168.1.0/24 via "+address, "fd00::/64 via 2001:db8::1")
	Eventually(h.Gateway.T, "IPv6 on the WAN", func() bool { return h.Gateway.Reaches(ServerIP6) })
}

func (h *Host) Reaches(address string) bool {
	return h.Start("ping -c 1 -W 0.2 %s", address).Wait() == 0
}

func (h *Home) Start() {
	h.Gateway.T.Helper()
	h.StartBinary(Binary)
}

// StartBinary starts another build than the one under test, which Router.Ask still uses.
func (h *Home) StartBinary(binary string) {
	h.Gateway.T.Helper()
	h.Router = AwaitRouter(h.Gateway.Start("%s run -c %s", binary, h.Config), h.Config)
}

func StartHome(t testing.TB, settings string) *Home {
	h := NewHome(t, settings)
	h.Start()
	return h
}

const HomeDelay = "[link]\ndelay = '10ms'\n"

// StartExampleHome runs deploy/gateway.toml with that download rate.
func (m AttachMode) StartExampleHome(t testing.TB, download, settings string) *Home {
	example, err := os.ReadFile(inCheckout("deploy/gateway.toml"))
	Must(t, err)
	h := m.NewHome(t, "")
	h.Config = WriteConfig(t, strings.NewReplacer("[wan]", fmt.Sprintf("[wan]\nattach = %q", m), "/var/lib/qrouter", t.TempDir(), "100mbit", download).Replace(string(example))+settings)
	h.Start()
	return h
}

// NeighbourIP is a second address of the client's.
const NeighbourIP = "192.168.1.3"

// AddNeighbour gives the client NeighbourIP with a MAC address of its own, so that the router takes it
// for a second host.
func (h *Home) AddNeighbour() {
	h.Client.Sysctl("net.ipv4.conf.all.arp_ignore", "1")
	h.Client.Sysctl("net.ipv4.conf.all.arp_announce", "2")
	h.Client.Sysctl("net.ipv4.conf.all.rp_filter", "2") // it sends by eth0
	h.Client.Run("ip link add neighbour link eth0 type macvlan")
	h.Client.BringUp("neighbour", NeighbourIP+"/32")
}

// StartShapedHome runs the README's shortest config.
func StartShapedHome(t testing.TB, up, down, settings string) *Home {
	h := StartHome(t, fmt.Sprintf("[upload]\nrate = %q\n[download]\nrate = %q\n%s", up, down, settings))
	h.AddNeighbour()
	return h
}

var programID = regexp.MustCompile(` id \d+`)

// Setup lists all that the router may change on the gateway: rules, routes, addresses, tc and sysctls.
func (h *Home) Setup() string {
	all := h.Gateway.Run("ip -4 rule") + h.Gateway.Run("ip -6 rule") + h.Gateway.Run("ip -4 route show table all") + h.Gateway.Run("ip -brief address")
	all += h.Gateway.Run("tc qdisc")
	for _, device := range []string{"lo", "eth0", "eth1"} {
		for _, direction := range []string{"ingress", "egress"} {
			all += programID.ReplaceAllString(h.Gateway.Run("tc filter show dev %s %s", device, direction), "")
		}
	}
	for _, pattern := range []string{"ipv4/ip_*", "ipv4/conf/*/*", "ipv6/conf/*/forwarding", "ipv6/conf/*/accept_ra"} {
		all += Start(h.Gateway.T, "ip", "netns", "exec", h.Gateway.Name, "sh", "-c", "grep -s . /proc/sys/net/"+pattern).Succeed()
	}
	return all
}

func (h *Home) WantSetup(want string) {
	h.Gateway.T.Helper()
	got := h.Setup()
	if got != want {
		var differences []string
		for line := range strings.Lines(got + want) {
			if !strings.Contains(got, line) || !strings.Contains(want, line) {
				differences = append(differences, line)
			}
		}
		h.Gateway.T.Errorf("the host is not as it was:\n%s", strings.Join(differences, ""))
	}
}

// WantSeenAs checks a connection from the client to the server.
func (h *Home) WantSeenAs(server, want string) {
	h.Client.T.Helper()
	got := ReadAll(h.Client.T, h.Client.Dial(0, h.Server.Serve(server+":0", ReportEndpoints)))
	if !strings.HasPrefix(got, want+" to") {
		h.Client.T.Errorf("the server saw %s, want it from %s", got, want)
	}
}

func StateIn(t testing.TB, interval string) (path, settings string) {
	path = t.TempDir() + "/nat.state"
	return path, fmt.Sprintf("[state]\nfile = %q\ninterval = %q\n", path, interval)
}
