package router

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func TestTheRoutersOwnErrors(t *testing.T) {
	const inner6 = "[fd00:1::2]:1"
	full := func(c *Config) { c.NAT.Limits.HostFlows = 0 }
	noIPv6 := func(c *Config) { c.Sides[wan].Address6 = netip.Prefix{} }
	for name, c := range map[string]struct {
		change     func(*Config)
		side       hop
		spec       testpacket.Spec
		from       string
		kind, code byte
		mtu        uint32
	}{
		"time exceeded":          {nil, lan0, testpacket.Spec{TTL: 1, DSCP: 34, Len: 1000}, "10.0.0.1", 11, 0, 0},
		"time exceeded, inbound": {nil, wan, testpacket.Spec{Src: server, Dst: forwarded, TTL: 1}, "198.51.100.1", 11, 0, 0},
		"time exceeded, hairpin": {nil, lan0, testpacket.Spec{Dst: forwarded, TTL: 1}, "10.0.0.1", 11, 0, 0},
		"too big":                {nil, lan0, testpacket.Spec{Dst: inner, DF: true, Len: 1401}, "10.0.0.1", 3, 4, 1400},
		"too big, inbound":       {nil, wan, testpacket.Spec{Src: server, Dst: forwarded, DF: true, Len: 1500}, "198.51.100.1", 3, 4, 1400},
		"a closed port":          {nil, lan0, testpacket.Spec{Dst: "198.51.100.1:33434"}, "198.51.100.1", 3, 3, 0},
		"another protocol":       {nil, lan0, testpacket.Spec{Proto: 136}, "10.0.0.1", 3, 2, 0},
		"at a limit":             {full, lan0, testpacket.Spec{}, "10.0.0.1", 3, 13, 0},
		"IPv6 time exceeded":     {nil, lan0, testpacket.Spec{Src: client6, Dst: server6, TTL: 1}, "fd00::1", 3, 0, 0},
		"IPv6 too big":           {nil, lan0, testpacket.Spec{Src: client6, Dst: inner6, Len: 1401}, "fd00::1", 2, 0, 1400},
		"IPv6 closed port":       {nil, lan0, testpacket.Spec{Src: client6, Dst: "[fd00::1]:53"}, "fd00::1", 1, 4, 0},
		"IPv6 without a route":   {noIPv6, lan0, testpacket.Spec{Src: client6, Dst: server6}, "fd00::1", 1, 0, 0},
	} {
		f := newFixture(t, c.change)
		out := f.forwarded(c.side, c.spec)
		sent := c.spec.Packet()
		message := out.Bytes()[20:]
		longest := 576
		if sent.IsIPv6() {
			message = out.Bytes()[40:]
			longest = 1280
		}
		if !out.IsError() || out.side != c.side || out.Src().Addr().String() != c.from || out.Dst().Addr() != sent.Src().Addr() || out.DSCP() != c.spec.DSCP ||
			message[0] != c.kind || message[1] != c.code || binary.BigEndian.Uint32(message[4:]) != c.mtu {
			t.Errorf("%s: from %v to %v: %x", name, out.Src(), out.Dst(), message[:8])
		}
		quote := message[8:]
		if !bytes.HasPrefix(sent.Bytes(), quote) || len(quote) != sent.Size() && out.Size() != longest {
			t.Errorf("%s: quotes %x", name, quote)
		}
	}
}

func TestWhatGetsNoError(t *testing.T) {
	for name, c := range map[string]struct {
		side hop
		b    []byte
	}{
		"an error":           {lan0, testpacket.Spec{TTL: 1, Quote: testpacket.Spec{Src: server, Dst: client}.Raw()}.Raw()},
		"an IPv6 error":      {lan0, testpacket.Spec{Src: client6, Dst: server6, TTL: 1, Quote: make([]byte, 48)}.Raw()},
		"multicast":          {lan0, testpacket.Spec{TTL: 1, Dst: "224.0.0.1:1"}.Raw()},
		"broadcast":          {lan0, testpacket.Spec{TTL: 1, Dst: "10.0.0.255:1"}.Raw()},
		"a spoofed source":   {lan0, testpacket.Spec{TTL: 1, Src: "192.0.2.1:1"}.Raw()},
		"a later fragment":   {lan0, testpacket.Spec{TTL: 1, Len: 100}.Fragments(48)[1]},
		"an unsolicited SYN": {wan, testpacket.Spec{Proto: packet.TCP, Flags: 2, Src: server, Dst: public, TTL: 1}.Raw()},
	} {
		f := newFixture(t)
		f.inject(c.side, c.b, packet.Offload{})
		f.runDry()
		if len(f.outputs) != 0 || f.stats.Drops.Total() != 1 {
			t.Errorf("%s: %d packets came out; drops %v", name, len(f.outputs), f.stats.Drops)
		}
	}
}

func TestErrorsAreRateLimited(t *testing.T) {
	for rate, want := range map[int]int{0: 0, 100: 50 + 200} {
		f := newFixture(t, func(c *Config) { c.ErrorRate = rate })
		for ; f.now < 2*time.Second; f.now += 100 * time.Microsecond {
			f.inject(lan0, testpacket.Spec{TTL: 1}.Raw(), packet.Offload{})
		}
		if len(f.outputs) != want {
			t.Errorf("at %d a second: %d errors in 2 s, want %d", rate, len(f.outputs), want)
		}
		told := len(f.send(lan0, testpacket.Spec{Dst: inner, DF: true, Len: 1500})) == 1
		if told != (rate > 0) {
			t.Errorf("at %d a second: told of the MTU: %v", rate, told)
		}
	}
}

func TestOneHostCannotUseUpASidesErrors(t *testing.T) {
	for name, spec := range map[string]testpacket.Spec{"too big": {Dst: inner, DF: true, Len: 1500}, "time exceeded": {TTL: 1}} {
		f := newFixture(t)
		quiet := spec
		quiet.Src = "10.0.0.3:1"
		for ; f.now < 10*time.Second; f.now += time.Millisecond {
			f.inject(lan0, spec.Raw(), packet.Offload{})
			if f.now%(100*time.Millisecond) == 0 {
				f.inject(lan0, quiet.Raw(), packet.Offload{})
			}
		}
		told := 0
		for _, out := range f.outputs {
			if out.Dst().Addr().String() == "10.0.0.3" {
				told++
			}
		}
		if told != 100 || len(f.outputs) > 100+1000 {
			t.Errorf("%s: the quiet host got %d of its 100 errors, and the side %d in 10 s", name, told, len(f.outputs))
		}
	}
}

func TestARemoteHostChoosesTheClassOfAnAnswerOnlyIfTrusted(t *testing.T) {
	for trusted, want := range map[bool]packet.DSCP{false: 0, true: 46} {
		for name, spec := range map[string]testpacket.Spec{
			"ping":  {Proto: packet.ICMP, Src: server, Dst: public, DSCP: 46},
			"error": {Src: server, Dst: forwarded, DSCP: 46, TTL: 1},
		} {
			f := newFixture(t, func(c *Config) { c.TrustDownloadDSCP = trusted })
			out := f.forwarded(wan, spec)
			if out.DSCP() != want || f.collectStats(f.now).Pipelines[packet.Upload][want.Class()].Sent.Packets != 1 {
				t.Errorf("%s, trusted: %v: answered with %v", name, trusted, out.DSCP())
			}
		}
	}
}
