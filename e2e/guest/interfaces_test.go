//go:build guest

package guest

import (
	"strings"
	"syscall"
	"testing"

	"qrouter/e2e/rig"
)

// withoutFirewall is for interfaces that the example does not name.
func withoutFirewall(t *testing.T) {
	sh(t, "systemctl stop nftables")
	t.Cleanup(func() { sh(t, "systemctl start nftables") })
}

func TestPPPoEWithReconnects(t *testing.T) {
	withoutFirewall(t)
	h := home(t)
	sh(t, "modprobe -a pppoe ppp_async; ip route delete default")
	t.Cleanup(func() { h.Gateway.Route("default via " + rig.ServerIP) })
	reconfigure(t, `"eth0"`, `"ppp0"`)
	watchForLeaks(t)
	s := status(t)
	if s.Sides[0].WaitingFor == "" {
		t.Errorf("%+v", s.Sides[0])
	}
	write(t, "/etc/ppp/pppoe-server-options", "noauth\nnoipv6\nlcp-echo-interval 0\n")
	h.Server.Start("pppoe-server -F -I eth0 -L 100.64.0.1 -R 100.64.0.10 -N 20")
	dial := func() *rig.Process {
		p := h.Gateway.Start("pppd plugin rp-pppoe.so nic-eth0 nodetach noauth noipdefault defaultroute logfd 2")
		p.Await("remote IP address")
		return p
	}
	wantOnline := func(link *rig.Process) {
		t.Helper()
		awaitPings(t)
		_, after, _ := strings.Cut(link.Output(), "local  IP address")
		h.WantSeenAs(rig.FarIP, strings.Fields(after)[0])
		rig.EchoThrough(t, h.Client, h.Server, rig.FarIP, 300_000) // which needs the smaller MTU
		rig.EchoThrough(t, h.Gateway, h.Server, rig.FarIP, 100_000)
	}
	link := dial()
	wantOnline(link)
	link.Stop(syscall.SIGTERM)
	link = dial()
	wantOnline(link)

	link.Stop(syscall.SIGTERM)
	sh(t, "systemctl stop qrouter")
	link = dial()
	h.Gateway.Run("ping -c 5 -i 0.2 %s", rig.FarIP) // the host is online, while the client pings
	sh(t, "systemctl start qrouter")
	wantOnline(link)
	link.Stop(syscall.SIGTERM)
}

func TestAVLANAndABridgeAsLANs(t *testing.T) {
	withoutFirewall(t)
	watchForLeaks(t)
	h := home(t)
	tagged := rig.NewHost(t)
	bridged := rig.NewHost(t)
	beside := rig.NewHost(t)
	reconfigure(t, "[wan]", "[[lan]]\ninterface = 'eth1.7'\n[[lan]]\ninterface = 'br0'\n[[forward]]\nproto = 'tcp'\nport = 8080\nto = '192.168.8.2:80'\n[wan]")
	t.Cleanup(func() { sh(t, "ip link delete eth1.7; ip link delete br0") })
	sh(t, "ip link add link eth1 name eth1.7 type vlan id 7; ip link add br0 type bridge")
	h.Client.Run("ip link add link eth0 name tagged netns %s type vlan id 7", tagged.Name)
	tagged.Run("ip link set tagged name eth0")
	for port, host := range map[string]*rig.Host{"port1": bridged, "port2": beside} {
		h.Gateway.Run("ip link add %s up master br0 type veth peer name eth0 netns %s", port, host.Name)
	}
	h.Gateway.BringUp("eth1.7", "192.168.7.1/24")
	h.Gateway.BringUp("br0", "192.168.8.1/24")
	for address, host := range map[string]*rig.Host{"192.168.7.2": tagged, "192.168.8.2": bridged, "192.168.8.3": beside} {
		host.BringUp("eth0", address+"/24")
		host.Route("default via " + address[:len(address)-1] + "1")
		rig.Eventually(t, "a route out for "+address, func() bool { return host.Reaches(rig.FarIP) })
		rig.EchoThrough(t, host, h.Server, rig.FarIP, 200_000)
	}
	bridged.Serve(":80", rig.Echo)
	for _, from := range []*rig.Host{h.Server, h.Client, h.Gateway, tagged, beside} {
		rig.WantEcho(t, from.Dial(0, rig.PublicIP+":8080"), 50_000)
	}
	sh(t, "systemctl stop qrouter")
	for _, host := range []*rig.Host{tagged, bridged} {
		host.Reaches(rig.FarIP) // the server would count it
	}
}
