package rig

import (
	"fmt"
	"testing"
)

// An AttachMode is a value of wan.attach.
type AttachMode string

const (
	Auto   AttachMode = "auto"
	Wire   AttachMode = "wire"
	Routes AttachMode = "routes"
)

// Sides returns the [[lan]] and [wan] of a home's config. It ends inside [wan].
func (m AttachMode) Sides() string {
	if m == Auto {
		return HomeSides
	}
	return HomeSides + fmt.Sprintf("attach = %q\n", m)
}

func (m AttachMode) NewHome(t testing.TB, settings string) *Home {
	if m == Wire {
		NeedRealRoot(t) // a user namespace cannot load programs
	}
	h := NewHome(t, "")
	h.Config = WriteConfig(t, m.Sides()+settings)
	return h
}

func (m AttachMode) StartHome(t testing.TB, settings string) *Home {
	h := m.NewHome(t, settings)
	h.Start()
	return h
}

// EachAttachMode runs a test with the tc/eBPF attachment ("wire"), and with policy routing ("routes").
func EachAttachMode(t *testing.T, test func(*testing.T, AttachMode)) {
	for _, mode := range []AttachMode{Wire, Routes} {
		t.Run(string(mode), func(t *testing.T) { test(t, mode) })
	}
}

// Masquerade puts the kernel's NAT in the router's place.
func (h *Home) Masquerade() {
	h.Gateway.Sysctl("net.ipv4.ip_forward", "1")
	h.Gateway.Sysctl("net.ipv6.conf.all.forwarding", "1")
	h.Gateway.Nft(`table ip nat {
		chain out { type nat hook postrouting priority 100; oifname eth0 masquerade; ip saddr 192.168.1.0/24 ct status dnat snat to ` + PublicIP + `; }
		chain in { type nat hook prerouting priority -100; }
		chain own { type nat hook output priority -100; }
	}`)
}

func (h *Host) Nft(script string) {
	h.T.Helper()
	h.Run("nft -f %s", WriteConfig(h.T, script+"\n"))
}

// The addresses of a network of the gateway's that is neither a LAN nor the WAN, and of its one host.
const (
	ThirdGatewayIP, ThirdGatewayIP6 = "172.17.0.1", "fd00:3::1"
	ThirdIP, ThirdIP6               = "172.17.0.2", "fd00:3::2"
)

// AddThirdNetwork adds that network on a new interface, and returns its host. The server has a route to it.
func (h *Home) AddThirdNetwork(device string) *Host {
	third := NewHost(h.Gateway.T)
	third.Sysctl("net.ipv6.conf.default.accept_dad", "0")
	h.Gateway.Run("ip link add %s type veth peer name eth0 netns %s", device, third.Name)
	h.Gateway.BringUp(device, ThirdGatewayIP+"/24", ThirdGatewayIP6+"/64")
	third.BringUp("eth0", ThirdIP+"/24", ThirdIP6+"/64")
	third.Route("default via "+ThirdGatewayIP, "default via "+ThirdGatewayIP6)
	h.Server.Route("172.17.0.0/24 via "+PublicIP, "fd00:3::/64 via 2001:db8::1")
	Eventually(third.T, "the third network", func() bool { return third.Reaches(ThirdGatewayIP6) })
	return third
}
