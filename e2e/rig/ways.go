package rig

import (
	"fmt"
	"testing"
)

// A Way is a value of wan.attach.
type Way string

const (
	Auto   Way = "auto"
	Wire   Way = "wire"
	Routes Way = "routes"
)

// Sides begins a home's config.
func (w Way) Sides() string {
	if w == Auto {
		return HomeSides
	}
	return HomeSides + fmt.Sprintf("attach = %q\n", w)
}

func (w Way) NewHome(t testing.TB, settings string) *Home {
	if w == Wire {
		NeedRealRoot(t) // a user namespace cannot load programs
	}
	h := NewHome(t, "")
	h.Config = WriteConfig(t, w.Sides()+settings)
	return h
}

func (w Way) StartHome(t testing.TB, settings string) *Home {
	h := w.NewHome(t, settings)
	h.Start()
	return h
}

// EachWay runs a test on the wire, and on routes.
func EachWay(t *testing.T, test func(*testing.T, Way)) {
	for _, way := range []Way{Wire, Routes} {
		t.Run(string(way), func(t *testing.T) { test(t, way) })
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

// AddThird returns that host. The server knows the way to it.
func (h *Home) AddThird(device string) *Host {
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
