package e2e

import (
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

func TestFaultsInALabDoWhatTheySayOrSayWhyNot(t *testing.T) {
	t.Parallel()
	const network = `
		router.home = {}
		host.alice.behind = "home"
		host.eu.rule = [{remote = "us", delay = "40ms"}]
		[host.us]`
	p := inLab(rig.NewSite(t, false), network, `qrouter lab <<'END'
		set -e
		qrouter rule add eu --name thin rate=5mbit
		ip netns exec eu ping -c 1 us
		qrouter rule list eu
		qrouter flows eu --host US
		qrouter rule add eu remote=alice action=drop
		qrouter status eu
		qrouter set us link.down=true || true
		qrouter set eu --for 1s link.down=true
		until ip netns exec eu ping -q -c 1 -W 0.5 us; do :; done
		qrouter set eu --for 1m link.rate=1mbit
		qrouter set eu link.buffer=10p || true
END`)
	rig.WantContains(t, p.Succeed(), "thin: rate=5mbit  # hits: 2 packets", "rule[1]: delay=40ms", "icmp", "warning: rule.1 can never match alice")
	rig.WantContains(t, p.Stderr.String(), `write remote = "home"`, "[host.us.link]", "when a change is undone: link.buffer")
	if times := rig.ParseRTTs(p.Stdout.String()); len(times) != 1 || times[0] < 80*time.Millisecond {
		t.Errorf("under the added rule, the RTTs are %v", times)
	}
}

func TestThePrintedSeedRepeatsALabsLosses(t *testing.T) {
	t.Parallel()
	const network = "host.a.link.loss = '20%'\n[host.b]\n"
	const ping = "ip netns exec a ping -4 -c 60 -i 0.005 -W 2 b"
	s := rig.NewSite(t, false)
	answered := func(p *rig.Process) []string {
		return regexp.MustCompile(`icmp_seq=\d+`).FindAllString(p.Succeed(), -1)
	}
	first := inLab(s, network, "qrouter lab -- "+ping)
	want := answered(first)
	seed := regexp.MustCompile(`seed = \d+`).FindString(first.Stderr.String())
	second := inLab(s, seed+"\n"+network, "qrouter lab -- sh -c 'ip netns exec b ping -q -s 999 -i 0.002 -w 20 a & "+ping+"'")
	if got := answered(second); !slices.Equal(got, want) || len(want) == 60 || strings.Contains(second.Stderr.String(), "seed") {
		t.Errorf("with %q the answers were\n%v, and not\n%v", seed, got, want)
	}
}

// It sends three datagrams as one GSO packet with DF, then a short one, and prints the length of the first to arrive.
const mtuScript = `
import socket, sys, time
s = socket.socket(type=socket.SOCK_DGRAM)
if len(sys.argv) == 1:
    s.bind(("", 9))
    print("arrived:", len(s.recv(9999)), flush=True)
else:
    s.setsockopt(socket.IPPROTO_IP, 10, 3)
    s.setsockopt(socket.IPPROTO_UDP, 103, 1472)
    for _ in range(100):
        s.sendto(bytes(3 * 1472), (sys.argv[1], 9))
        s.sendto(bytes(1372), (sys.argv[1], 9))
        time.sleep(0.05)
`

func TestALabsMTUsHoldForWhatComesIn(t *testing.T) {
	t.Parallel()
	const network = `
		router.r = {mtu = 1400, forward = [{proto = "udp", port = 9, to = "inner"}]}
		host = {inner.behind = "r", plain.mtu = 1400, linked = {mtu = 1400, link = {}}, far = {}}`
	p := inLab(rig.NewSite(t, false), network, "cat >mtu.py <<'END'"+mtuScript+`END
		qrouter lab -- sh <<'END'
		for pair in inner:r plain:plain linked:linked; do
			ip netns exec far /usr/bin/python3 mtu.py ${pair#*:} &
			ip netns exec ${pair%:*} /usr/bin/python3 mtu.py
		done
END`)
	if got := p.Succeed(); got != strings.Repeat("arrived: 1372\n", 3) {
		t.Error(got)
	}
}
