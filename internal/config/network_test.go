package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestAddressesFollowTheFileAndAvoidThoseGiven(t *testing.T) {
	n, err := ParseNetworkText("net.toml", `
		[host.zoe]
		behind = "home"
		[host.adam]
		behind = "home"
		address = "10.0.2.2"
		[router.home]
		[router.old]
		mtu = 576
		subnet = "10.0.1.254/24"
		[host.server]
		address = "198.18.0.1"`, true)
	if err != nil {
		t.Fatal(err)
	}
	const want = "NODE KIND BEHIND ADDRESSES LAN home NAT - 198.18.0.2 fd71::1 10.0.2.1/24 fd71:0:0:1::1/64 " +
		"zoe host home 10.0.2.3 fd71:0:0:1::2 - adam host home 10.0.2.2 fd71:0:0:1::3 - old NAT - 198.18.0.3 10.0.1.254/24 server host - 198.18.0.1 fd71::2 -"
	if got := strings.Join(strings.Fields(n.String()), " "); got != want {
		t.Errorf("got\n%v", n)
	}
}

func TestAWrongNetworkIsRefusedWithItsLine(t *testing.T) {
	var crowd strings.Builder
	for i := range MaxNodes + 1 {
		fmt.Fprintf(&crowd, "[host.h%03d];", i)
	}
	for text, want := range map[string]string{
		"[router.a];behind='b';[router.b];behind='a'":                         `:2: router.a.behind: makes a loop, a behind b behind a`,
		"[host.h];behind='a';[router.a];behind='a'":                           `:4: router.a.behind: makes a loop, a behind a`,
		"[router.home];[host.h];behind='hmoe'":                                `:3: host.h.behind: there is no router "hmoe": did you mean "home"?`,
		"[host.g];[host.h];behind='g'":                                        `:3: host.h.behind: "g" is a host`,
		"[router.r];[host.h];behnd='r'":                                       `:3: host.h.behnd: unknown key: did you mean "behind"?`,
		"[router.r];delay='1ms'":                                              `:2: router.r.delay: unknown key`,
		"[router.r];link.delay='soon'":                                        `:2: router.r.link.delay: `,
		"[router.r];[[router.r.step]];at='1s';link.dwn=true":                  `:4: router.r.step[1].link.dwn: unknown key: did you mean "down"?`,
		"[router.r];[[step]];at='1s'":                                         `:3: step[1].at: the step does nothing`,
		"[router.r];wan.tun='x'":                                              `:2: router.r.wan: is made by the lab`,
		"[router.r];run='true'":                                               `:2: router.r.run: is for a host`,
		"[host.h];nat.enabled=true":                                           `:2: host.h.nat: is for a router`,
		"[host.h];run=5":                                                      `:2: host.h.run: is not a command`,
		"[router.x];[host.X]":                                                 `:2: host.X: is the name of router.x too`,
		"[host.'a/b']":                                                        `:1: host.a/b: is not a host name`,
		"[[host]];name='a'":                                                   `:1: host: must be a single table`,
		"[hosts.a]":                                                           `host: is missing`,
		"[host.g];address='8.8.8.8';[host.h];address='8.8.8.8'":               `:4: host.h.address: 8.8.8.8 is the address of g too`,
		"[router.r];[host.h];behind='r';address='10.0.1.1'":                   `:4: host.h.address: 10.0.1.1 is the address of r too`,
		"[router.r];[host.h];behind='r';address='10.9.9.9'":                   `:4: host.h.address: 10.9.9.9 is no host of 10.0.1.0/24`,
		"[host.h];address='fd00::1'":                                          `:2: host.h.address: "fd00::1" is not a host's IPv4 address`,
		"ipv6=false;[host.h];address6='fd00::1'":                              `:3: host.h.address6: has no effect`,
		"[router.r];subnet='10.1.0.0/24';[host.h];address='10.1.0.9'":         `:4: host.h.address: 10.1.0.9 is in the subnet of r`,
		"[router.r];subnet='198.18.5.0/24'":                                   `:2: router.r.subnet: 198.18.5.0/24 overlaps the public network`,
		"[router.a];subnet6='fd00::/64';[router.b];subnet6='fd00::/64'":       `:4: router.b.subnet6: fd00::/64 overlaps fd00::/64 of a`,
		"[router];a.subnet='10.1.0.0/24';b={behind='a',subnet='10.1.0.0/16'}": `:3: router.b.subnet: 10.1.0.0/16 overlaps 10.1.0.0/24 of a`,
		"[router.r];subnet='10.1.0.0/30';[host];a.behind='r';b.behind='r'":    `:5: host.b.behind: 10.1.0.0/30 has no address left`,
		"[router.r];forward=[{proto='tcp',port=1,to='h:1'}];[host.h]":         `:2: router.r.forward[1].to: 198.18.0.2 is no host on a LAN`,
		"[host.h];ready=80":                                                   `:2: host.h.ready: has no effect without run`,
		"[host.h];run='x';ready=70000":                                        `:3: host.h.ready: "70000" is not a port`,
		"[host];a={run='x',after='b'};b={run='x',after='a'}":                  `makes a loop, a after b after a`,
		"[host.h];run='x';after='db'":                                         `:3: host.h.after: "db" is no host with a run`,
		"[host.h];private='/etc'":                                             `:2: host.h.private: programs cannot do without /etc`,
		"[router.r];[host.h];behind=['r','r']":                                `:3: host.h.behind: names a router twice`,
		"[router.r];[host.h];behind=['r','public'];link.delay='1ms'":          `several uplinks`,
		"[router.r];[host.h];behind='r';carrier.q=false":                      `:4: host.h.carrier.q: unknown key`,
		"group.g=['h','x'];[host.h]":                                          `:1: group.g: the lab has no host, router or group "x"`,
		"group.h=['h'];[host.h]":                                              `:1: group.h: is the name of a node too`,
		"latency.h.h='1ms';[host.h]":                                          `:1: latency.h.h: has no effect`,
		"group.g='a,b';latency={a.c='1ms',g.c='2ms'};host={a={},b={},c={}}":   `gives a to c a second latency`,
		"[host.h];[[step]];at='1s';stop='h'":                                  `:4: step[1].stop: h has no run`,
		"[host.h];[[step]];at='1s';link.down=true":                            `step[1]`,
		"host={a={},b={}};[[step]];at='1s';partition='a,b b'":                 `:4: step[1].partition: b is on two sides`,
		"host={a={},b={}};[[step]];at='1s';partition='a';signal='KILL'":       `:5: step[1].signal: is only for stop and restart`,
		crowd.String(): `:501: host.h500: is one too many`,
	} {
		if _, err := ParseNetworkText("net.toml", strings.ReplaceAll(text, ";", "\n"), true); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80s: got %v, want %s", text, err, want)
		}
	}
}
