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

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/testpacket"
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
func traceroute(h *rig.Host, options string) (output string) {
	for range 3 {
		output = h.Run("traceroute -n -q 1 %s", options)
		if !strings.Contains(output, "*") {
			break
		}
	}
	return output
}

// Not parallel: traceroute misses replies on a busy machine.
func TestTracerouteAndTracepathShowEveryHop(t *testing.T) {
	l := rig.NewLab(t, "mtu = 1400\n[[forward]]\nproto = 'tcp'\nport = 80\nto = '10.0.0.2'")
	l.AddFarHost(1300)
	for target, path := range map[string]string{rig.FarIP: "10.0.0.1 " + rig.ServerIP + " " + rig.FarIP, rig.FarIP6: "fd00::1 2001:db8:1::1 " + rig.FarIP6} {
		for _, method := range []string{"", "-I", "-T"} {
			// The server may answer from either of its IPv6 addresses.
			out := traceroute(l.Client, "-m 4 "+method+" "+target)
			if strings.Replace(hops(out), rig.ServerIP6, "2001:db8:1::1", 1) != path {
				t.Errorf("traceroute %s: want %s:\n%s", method, path, out)
			}
		}
		rig.WantContains(t, l.Client.Run("tracepath -n %s", target), "pmtu 1400", "Resume: pmtu 1300 hops 3 back 3")
	}
	out := traceroute(l.Server, "-m 3 -T -p 80 "+rig.PublicIP)
	if !strings.Contains(out, " 2  "+rig.PublicIP) || hops(out) != rig.PublicIP {
		t.Errorf("from outside to a forwarded port:\n%s", out)
	}
}

func TestPortUnreachableCrossesInBothDirections(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "[[forward]]\nproto = 'udp'\nport = 53\nto = '10.0.0.2'")
	for h, address := range map[*rig.Host]string{l.Client: rig.ServerIP + ":53", l.Server: rig.PublicIP + ":53"} {
		socket := h.UDP("0.0.0.0:0")
		socket.Set(func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_RECVERR, 1) })
		socket.Send(address, nil)
		if _, err := socket.Read(make([]byte, 1)); err == nil || !strings.Contains(err.Error(), "refused") {
			t.Errorf("to %s: %v", address, err)
		}
	}
}

func TestSidesOfDifferentMTU(t *testing.T) {
	t.Parallel()
	for _, clamp := range []bool{true, false} {
		l := rig.NewLab(t, fmt.Sprint("mtu = 1280\n[forwarding]\nclamp_mss = ", clamp))
		l.Server.Run("ip link set wan0 mtu 1500") // the server does not know of the narrow link
		sniffer := l.Server.Sniff("wan0")
		l.Client.Run("ping -c 1 -M dont -s 1472 %s", rig.ServerIP)
		for _, address := range []string{rig.ServerIP, rig.ServerIP6} {
			rig.EchoThrough(t, l.Client, l.Server, address, 1<<20)
		}
		mss := rig.CountBy(sniffer, func(head []byte) bool {
			return head[0] == 0x45 && head[33] == 2 && [4]byte(head[40:]) == [4]byte{2, 4, 4, 216}
		})
		tooBig := l.Router.Finish()[""].Drops["too_big"]
		if (tooBig == 0) != clamp || (mss[true] == 1) != clamp {
			t.Errorf("clamping %v: %d packets were too big, %d SYNs offered 1240", clamp, tooBig, mss[true])
		}
	}
}

func TestFragmentedDatagramsCross(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "mtu = 1400\n"+rig.BothWays("100mbit")+"[[rule]]\nport = 5060\ndscp = 'EF'")
	for _, address := range []string{rig.ServerIP, "10.0.0.1", "fd00::1"} {
		l.Client.Run("ping -c 1 -s 60000 %s", address)
	}
	l.Client.Start("ping -c 1 -s 60000 %s", rig.ServerIP6).Wait() // learns the MTU
	l.Client.Run("ping -c 1 -s 60000 %s", rig.ServerIP6)

	for src, dst := range map[string]string{rig.ClientIP + ":4000": rig.ServerIP + ":5060", "[fd00::2]:4000": "[2001:db8::2]:5060"} {
		lan, wan := l.Client.Sniff("lan0"), l.Server.Sniff("wan0")
		client, server := l.Client.UDP(src), l.Server.UDP(dst)
		payload := bytes.Repeat([]byte("fragment"), 1000)
		fragments := testpacket.Spec{Src: src, Dst: dst, Payload: payload}.Fragments(1200)
		slices.Reverse(fragments)
		l.Client.Inject("lan0", fragments...)
		got, from := server.Receive()
		server.Send(from, got)
		got, _ = client.Receive()
		if !bytes.Equal(got, payload) {
			t.Errorf("%s: %d bytes came back", src, len(got))
		}
		for _, sniffer := range []*rig.Sniffer{lan, wan} {
			rig.Eventually(t, "the fragments", func() bool { return len(sniffer.Seen()) >= 6 })
			classes := rig.CountBy(sniffer, dscp)
			if len(classes) != 1 || classes[46] == 0 {
				t.Errorf("%s: fragments by DSCP: %v", src, classes)
			}
		}
	}
}

func TestAZeroChecksumAndIPOptionsSurvive(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "")
	sniffer := l.Server.Sniff("wan0")
	client := l.Client.UDP(rig.ClientIP + ":4000")
	server := l.Server.UDP(rig.ServerIP + ":9")
	options := []byte{1, 0x9e, 3, 42}
	client.Set(func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1) })
	client.Set(func(fd int) error {
		return unix.SetsockoptString(fd, unix.IPPROTO_IP, unix.IP_OPTIONS, string(options))
	})
	client.Send(rig.ServerIP+":9", nil)
	server.Receive()
	rig.Eventually(t, "the packet", func() bool { return len(sniffer.Seen()) > 0 })
	head := sniffer.Seen()[0]
	if !bytes.Equal(head[20:24], options) || [2]byte(head[30:]) != [2]byte{} {
		t.Errorf("arrived as %x", head)
	}
	recorded := strings.Join(strings.Fields(l.Client.Run("ping -n -c 1 -R %s", rig.ServerIP)), " ")
	rig.WantContains(t, recorded, "RR: 10.0.0.2 198.51.100.1 198.51.100.2 198.51.100.2 10.0.0.1 10.0.0.2")
}

// Not parallel: a router that is kept waiting lets the device's queue overflow.
func TestOtherProtocolsAndGarbageAreCounted(t *testing.T) {
	l := rig.NewLab(t, "")
	rng := rand.New(rand.NewPCG(1, 1))
	const udpLite, garbage = 136, 500
	packets := [][]byte{testpacket.Spec{Proto: udpLite, Dst: rig.ServerIP + ":0", Len: 60}.Raw()}
	for range garbage {
		b := testpacket.Spec{Proto: packet.TCP, Dst: rig.ServerIP + ":1", Len: 60}.Raw()
		packets = append(packets, b[:1+rng.IntN(len(b)-1)])
	}
	l.Client.Inject("lan0", packets...)
	l.Client.Run("ping -c 1 %s", rig.ServerIP)
	drops := l.Router.Finish()[""].Drops
	if drops["unsupported"] != 1 || drops["malformed"] != garbage {
		t.Errorf("drops %v", drops)
	}
}

func TestIPv6IsRoutedFilteredAndShaped(t *testing.T) {
	l := rig.NewLab(t, rig.BothWays("4mbit")+"[[allow]]\nproto = 'udp'\nport = 22\nto = 'fd00::2'\n[[rule]]\nport = 5060\ndscp = 'EF'")
	got := rig.ReadAll(t, l.Client.Dial(0, l.Server.Serve("[2001:db8::2]:80", rig.ReportEndpoints)))
	if !strings.HasPrefix(got, rig.ClientIP6+" to") {
		t.Errorf("the server saw %s", got)
	}

	lan := l.Client.Sniff("lan0")
	remoteHost := l.Server.UDP("[2001:db8::2]:1")
	open := l.Client.UDP("[fd00::2]:22")
	remoteHost.Send("[fd00::2]:23", nil)
	remoteHost.Send("[fd00::2]:22", nil)
	open.Receive()
	udpPorts := func() map[byte]int {
		return rig.CountBy(lan, func(head []byte) byte {
			if head[6] != unix.IPPROTO_UDP {
				return 0
			}
			return head[43] // the low byte of the destination port
		})
	}
	rig.Eventually(t, "the open port's packet", func() bool { return udpPorts()[22] == 1 })
	if udpPorts()[23] != 0 {
		t.Error("a packet to a closed port got in")
	}

	wan := l.Server.Sniff("wan0")
	sip := l.Server.UDP("[2001:db8::2]:5060")
	open.Set(func(fd int) error {
		return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00")
	})
	open.Send(sip.LocalAddr().(*net.UDPAddr).String(), nil)
	sip.Receive()
	rig.Eventually(t, "an EF packet with destination options", func() bool {
		return rig.CountBy(wan, func(head []byte) bool { return head[6] == 60 && dscp(head) == 46 })[true] == 1
	})

	v4 := l.Iperf("-C cubic -t 3")
	v6 := l.Client.Iperf(l.Server, rig.ServerIP6, "-C cubic -t 3")
	a, b := v4.Goodput(), v6.Goodput()
	if a == 0 || b == 0 || a+b > 1.5*4e6 {
		t.Errorf("%.0f bit/s of IPv4 and %.0f of IPv6 through 4 Mbit/s", a, b)
	}
}
