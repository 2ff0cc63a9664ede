package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"qrouter/internal/testpacket"
	"qrouter/packet"
)

var hopLine = regexp.MustCompile(`(?m)^ *\d+:? +([0-9a-f.:]+|\*|no reply) `)

func hops(output string) string {
	var addresses []string
	for _, match := range hopLine.FindAllStringSubmatch(output, -1) {
		addresses = append(addresses, match[1])
	}
	return strings.Join(slices.Compact(addresses), " ")
}

// traceroute tries again if a hop is silent: on a busy machine the program now
// and then overlooks replies that have reached its host.
func (h *host) traceroute(options string) (output string) {
	for range 3 {
		if output = h.run("traceroute -n -q 1 %s", options); !strings.Contains(output, "*") {
			break
		}
	}
	return output
}

func TestTracerouteAndTracepathShowEveryHop(t *testing.T) {
	l := newLab(t, "mtu = 1400\n[[forward]]\nproto = 'tcp'\nport = 80\nto = '10.0.0.2'")
	l.extend(1300)
	for target, path := range map[string]string{farIP: "10.0.0.1 " + serverIP + " " + farIP, farIP6: "fd00::1 2001:db8:1::1 " + farIP6} {
		for _, method := range []string{"", "-I", "-T"} {
			// The server may speak from either of its IPv6 addresses.
			if out := l.client.traceroute("-m 4 " + method + " " + target); strings.Replace(hops(out), serverIP6, "2001:db8:1::1", 1) != path {
				t.Errorf("traceroute %s: want %s:\n%s", method, path, out)
			}
		}
		wantContains(t, l.client.run("tracepath -n %s", target), "pmtu 1400", "Resume: pmtu 1300 hops 3 back 3")
	}
	if out := l.server.traceroute("-m 3 -T -p 80 " + publicIP); !strings.Contains(out, " 2  "+publicIP) || hops(out) != publicIP {
		t.Errorf("from outside to a forwarded port:\n%s", out)
	}
}

func TestAClosedPortIsReportedBothWays(t *testing.T) {
	l := newLab(t, "[[forward]]\nproto = 'udp'\nport = 53\nto = '10.0.0.2'")
	for h, address := range map[*host]string{l.client: serverIP + ":53", l.server: publicIP + ":53"} {
		socket := h.udp("0.0.0.0:0")
		socket.set(func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_RECVERR, 1) })
		socket.send(address, nil)
		if _, err := socket.Read(make([]byte, 1)); err == nil || !strings.Contains(err.Error(), "refused") {
			t.Errorf("to %s: %v", address, err)
		}
	}
}

func TestSidesOfDifferentMTU(t *testing.T) {
	for _, clamp := range []bool{true, false} {
		l := newLab(t, fmt.Sprint("mtu = 1280\n[forwarding]\nclamp_mss = ", clamp))
		l.server.run("ip link set wan0 mtu 1500") // the server does not know of the narrow link
		wire := l.server.sniff("wan0")
		l.client.run("ping -c 1 -M dont -s 1472 %s", serverIP)
		for _, address := range []string{serverIP, serverIP6} {
			echoThrough(t, l.client, l.server, address, 1<<20)
		}
		mss := tally(wire, func(head []byte) bool {
			return head[0] == 0x45 && head[33] == 2 && [4]byte(head[40:]) == [4]byte{2, 4, 4, 216}
		})
		if tooBig := l.router.finish()[""].Drops["too_big"]; (tooBig == 0) != clamp || (mss[true] == 1) != clamp {
			t.Errorf("clamping %v: %d packets were too big, %d SYNs offered 1240", clamp, tooBig, mss[true])
		}
	}
}

func TestFragmentedDatagramsCross(t *testing.T) {
	l := newLab(t, "mtu = 1400\n"+bothWays("100mbit")+"[[rule]]\nport = 5060\ndscp = 'EF'")
	for _, address := range []string{serverIP, "10.0.0.1", "fd00::1"} {
		l.client.run("ping -c 1 -s 60000 %s", address)
	}
	l.client.start("ping -c 1 -s 60000 %s", serverIP6).wait() // learns the MTU
	l.client.run("ping -c 1 -s 60000 %s", serverIP6)

	for src, dst := range map[string]string{clientIP + ":4000": serverIP + ":5060", "[fd00::2]:4000": "[2001:db8::2]:5060"} {
		lan, wan := l.client.sniff("lan0"), l.server.sniff("wan0")
		client, server := l.client.udp(src), l.server.udp(dst)
		payload := bytes.Repeat([]byte("fragment"), 1000)
		fragments := testpacket.Spec{Src: src, Dst: dst, Payload: payload}.Fragments(1200)
		slices.Reverse(fragments)
		l.client.inject("lan0", fragments...)
		got, from := server.receive()
		server.send(from, got)
		if got, _ = client.receive(); !bytes.Equal(got, payload) {
			t.Errorf("%s: %d bytes came back", src, len(got))
		}
		for _, wire := range []*sniffer{lan, wan} {
			eventually(t, "the fragments", func() bool { return len(wire.seen()) >= 6 })
			if classes := tally(wire, dscp); len(classes) != 1 || classes[46] == 0 {
				t.Errorf("%s: fragments by DSCP: %v", src, classes)
			}
		}
	}
}

func TestAZeroChecksumAndIPOptionsSurvive(t *testing.T) {
	l := newLab(t, "")
	wire, client, server := l.server.sniff("wan0"), l.client.udp(clientIP+":4000"), l.server.udp(serverIP+":9")
	options := []byte{1, 0x9e, 3, 42}
	client.set(func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1) })
	client.set(func(fd int) error {
		return unix.SetsockoptString(fd, unix.IPPROTO_IP, unix.IP_OPTIONS, string(options))
	})
	client.send(serverIP+":9", nil)
	server.receive()
	eventually(t, "the packet", func() bool { return len(wire.seen()) > 0 })
	if head := wire.seen()[0]; !bytes.Equal(head[20:24], options) || [2]byte(head[30:]) != [2]byte{} {
		t.Errorf("arrived as %x", head)
	}
	recorded := strings.Join(strings.Fields(l.client.run("ping -n -c 1 -R %s", serverIP)), " ")
	wantContains(t, recorded, "RR: 10.0.0.2 198.51.100.1 198.51.100.2 198.51.100.2 10.0.0.1 10.0.0.2")
}

func TestOtherProtocolsAndGarbageAreCounted(t *testing.T) {
	l := newLab(t, "")
	rng := rand.New(rand.NewPCG(1, 1))
	const gre, garbage = 47, 500
	packets := [][]byte{testpacket.Spec{Proto: gre, Dst: serverIP + ":0", Len: 60}.Raw()}
	for range garbage {
		b := testpacket.Spec{Proto: packet.TCP, Dst: serverIP + ":1", Len: 60}.Raw()
		packets = append(packets, b[:1+rng.IntN(len(b)-1)])
	}
	l.client.inject("lan0", packets...)
	l.client.run("ping -c 1 %s", serverIP)
	if drops := l.router.finish()[""].Drops; drops["unsupported"] != 1 || drops["malformed"] != garbage {
		t.Errorf("drops %v", drops)
	}
}

func TestIPv6IsRoutedFilteredAndShaped(t *testing.T) {
	l := newLab(t, bothWays("4mbit")+"[[allow]]\nproto = 'udp'\nport = 22\nto = 'fd00::2'\n[[rule]]\nport = 5060\ndscp = 'EF'")
	if got := readAll(t, l.client.dial(0, l.server.serve("[2001:db8::2]:80", tellEnds))); !strings.HasPrefix(got, clientIP6+" to") {
		t.Errorf("the server saw %s", got)
	}

	lan, stranger, open := l.client.sniff("lan0"), l.server.udp("[2001:db8::2]:1"), l.client.udp("[fd00::2]:22")
	stranger.send("[fd00::2]:23", nil)
	stranger.send("[fd00::2]:22", nil)
	open.receive()
	udpPorts := func() map[byte]int {
		return tally(lan, func(head []byte) byte { return map[bool]byte{true: head[43]}[head[6] == 17] })
	}
	eventually(t, "the open port's packet", func() bool { return udpPorts()[22] == 1 })
	if udpPorts()[23] != 0 {
		t.Error("a packet to a closed port got in")
	}

	wan, sip := l.server.sniff("wan0"), l.server.udp("[2001:db8::2]:5060")
	open.set(func(fd int) error {
		return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00")
	})
	open.send(sip.LocalAddr().(*net.UDPAddr).String(), nil)
	sip.receive()
	eventually(t, "an EF packet with destination options", func() bool {
		return tally(wan, func(head []byte) bool { return head[6] == 60 && dscp(head) == 46 })[true] == 1
	})

	v4, v6 := l.iperf("-C cubic -t 3"), l.client.iperf(l.server, serverIP6, "-C cubic -t 3")
	if a, b := v4.goodput(), v6.goodput(); a == 0 || b == 0 || a+b > 1.5*4e6 {
		t.Errorf("%.0f bit/s of IPv4 and %.0f of IPv6 through 4 Mbit/s", a, b)
	}
}
