package config

import (
	"strings"
	"testing"
)

const realSides = "[[lan]]\ninterface = 'eth1'\n[wan]\ninterface = 'eth0'\n"

func TestEachAttachModeGetsThePortsThatItCanUse(t *testing.T) {
	cfg := mustParse(t, realSides)
	for _, cfg := range []*Spec{cfg, mustParse(t, cfg.TOML())} {
		wire, routes := cfg.AttachedBy(Wire).Router.NAT, cfg.AttachedBy(Routes).Router.NAT
		if wire.Ports != wirePorts || wire.Limits.HostPorts != 32256 || routes.Ports != SharedPorts || routes.Limits.HostPorts != 8192 {
			t.Errorf("the wire has %v and %+v, and routes %v and %+v", wire.Ports, wire.Limits, routes.Ports, routes.Limits)
		}
	}
	given := mustParse(t, realSides+"[nat]\nports = '61000-62000'\nmax_host_ports = 9").AttachedBy(Routes).Router.NAT
	if given.Ports.First != 61000 || given.Limits.HostPorts != 9 {
		t.Errorf("%v, %+v", given.Ports, given.Limits)
	}
}

func TestLowPortsAreTheDefaultOfTheTCModeUnlessThePortsAreGiven(t *testing.T) {
	for settings, want := range map[string]bool{
		"":                            true,
		"[nat]\nlow_ports = false":    false,
		"[nat]\nports = '1024-65535'": false,
		"[nat]\nports = '20000-30000'\nlow_ports = true": true,
	} {
		cfg := mustParse(t, realSides+settings)
		for _, cfg := range []*Spec{cfg, mustParse(t, cfg.TOML())} {
			if cfg.AttachedBy(Wire).Router.NAT.LowPorts != want || cfg.AttachedBy(Routes).Router.NAT.LowPorts {
				t.Errorf("%q: want %v in tc/eBPF mode, and false under policy routing", settings, want)
			}
		}
	}
	_, err := Parse("test.toml", []byte(realSides+"attach = 'routes'\n[nat]\nlow_ports = true"))
	if err == nil || !strings.Contains(err.Error(), "needs tc/eBPF mode") {
		t.Errorf("under policy routing: %v", err)
	}
}

func TestAWireNeedsRealInterfaces(t *testing.T) {
	const tunLAN = "[[lan]]\ntun = 'lan0'\naddress = '10.0.0.1/24'\n"
	if got := mustParse(t, realSides+tunLAN).Attach; got != AttachRoutes {
		t.Errorf("with a TUN side, auto is %q", got)
	}
	for text, want := range map[string]string{
		realSides + "attach = 'wire'\n" + tunLAN: "lan[2] is a TUN device",
		realSides + "attach = 'wires'":           `did you mean "wire"`,
		twoSides + "attach = 'routes'":           "is for a real interface",
	} {
		if _, err := Parse("test.toml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v, want %q", err, want)
		}
	}
}
