package router

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/nat"
	"qrouter/packet"
)

const (
	host         hop = 3
	hostsOwn         = "198.51.100.1:22"
	thirdNetwork     = "172.17.0.2:80"
)

type idleHost struct{}

func (idleHost) Claim(packet.Proto, uint16) bool   { return true }
func (idleHost) Listens(packet.Proto, uint16) bool { return false }
func (idleHost) Release(packet.Proto, uint16)      {}

func spliced(c *Config) {
	c.Sides = append(c.Sides, Side{})
	c.NAT.Host = idleHost{}
	c.Splice = &Splice{Local: []netip.Prefix{netip.MustParsePrefix("172.17.0.1/32")}}
	for i := range c.Sides {
		c.Sides[i].Kernel = true
		if i > 0 {
			c.Sides[i].Routes = []netip.Prefix{c.Sides[i].Address.Masked()}
		}
	}
}

func TestASpliceLeavesTheHostsPacketsAsTheyAre(t *testing.T) {
	f := newFixture(t, spliced)
	for _, spec := range []testpacket.Spec{
		{Src: hostsOwn, Dst: server}, {Src: hostsOwn, Dst: server, Proto: 50}, {Src: hostsOwn, Dst: server, Proto: packet.TCP, Flags: 4},
		{Src: "[2001:db8::1]:22", Dst: server6}, {Src: "[fe80::1]:22", Dst: "[fe80::2]:1"}, {Src: thirdNetwork, Dst: server, TTL: 1},
		{Src: hostsOwn, Dst: server, Quote: testpacket.Spec{Src: server, Dst: "198.51.100.1:9"}.Raw()},
	} {
		reply := spec
		reply.Src, reply.Dst = spec.Dst, spec.Src
		if spec.Quote != nil {
			reply.Quote = testpacket.Spec{Src: "198.51.100.1:9", Dst: server}.Raw()
		}
		out := f.forwarded(host, spec)
		if out.side != wan || !bytes.Equal(out.Bytes(), spec.Raw()) {
			t.Errorf("%+v left by %d as %x", spec, out.side, out.Bytes())
		}
		in := f.forwarded(wan, reply)
		if in.side != host || !bytes.Equal(in.Bytes(), reply.Raw()) {
			t.Errorf("%+v came in by %d as %x", reply, in.side, in.Bytes())
		}
	}
}

func TestTheHostIsToldThatItsPacketIsTooBig(t *testing.T) {
	for src, dst := range map[string]string{hostsOwn: server, "[2001:db8::1]:22": server6} {
		f := newFixture(t, spliced)
		outputs := f.send(host, testpacket.Spec{Src: src, Dst: dst, DF: true, Len: 1501})
		if len(outputs) != 1 || outputs[0].side != host || !outputs[0].IsError() || f.stats.Drops[packet.TooBig] != 1 {
			t.Errorf("from %s: %v, with drops %v", src, outputs, f.stats.Drops)
		}
	}
}

func TestWhatASpliceRefuses(t *testing.T) {
	for name, c := range map[string]struct {
		from hop
		spec testpacket.Spec
		want packet.Cause
	}{
		"to a LAN":                {wan, testpacket.Spec{Src: server, Dst: client}, packet.Unsolicited},
		"to a LAN, IPv6":          {wan, testpacket.Spec{Src: server6, Dst: client6}, packet.Unsolicited},
		"to a third network":      {wan, testpacket.Spec{Src: server, Dst: thirdNetwork}, packet.Unsolicited},
		"from a LAN's address":    {wan, testpacket.Spec{Src: client, Dst: hostsOwn}, packet.Spoofed},
		"from the host's address": {wan, testpacket.Spec{Src: public, Dst: forwarded}, packet.Spoofed},
		"a foreign source":        {lan0, testpacket.Spec{Src: thirdNetwork}, packet.Spoofed},
		"an error about no flow":  {host, testpacket.Spec{Src: hostsOwn, Dst: server, Quote: testpacket.Spec{Src: server, Dst: client}.Raw()}, packet.Unsolicited},
		"half a hairpin":          {lan1, testpacket.Spec{Src: "10.0.1.3:1", Dst: inner}, packet.NoRoute},
	} {
		f := newFixture(t, spliced)
		outputs := slices.DeleteFunc(f.send(c.from, c.spec), func(o output) bool { return o.IsError() && o.side == c.from })
		if len(outputs) > 0 || f.stats.Drops[c.want] != 1 {
			t.Errorf("%s: %d packets came out, and the drops are %v", name, len(outputs), f.stats.Drops)
		}
	}
	open := newFixture(t, spliced, func(c *Config) { c.Splice.Forwards4 = true })
	open.forwarded(wan, testpacket.Spec{Src: server, Dst: thirdNetwork})
}

func TestTheHostsAddressOnALANIsTranslatedUnlessItAnswers(t *testing.T) {
	const own = "10.0.0.1:1000"
	f := newFixture(t, spliced)
	out := f.forwarded(host, testpacket.Spec{Src: own})
	in := f.forwarded(wan, testpacket.Spec{Src: server, Dst: public})
	if out.Src().String() != public || in.Dst().String() != own {
		t.Errorf("it left from %v, and the reply came to %v", out.Src(), in.Dst())
	}
	f.forwarded(wan, testpacket.Spec{Src: "198.51.100.2:1", Dst: own})
	out = f.forwarded(host, testpacket.Spec{Src: own, Dst: "198.51.100.2:1"})
	if out.Src().String() != own {
		t.Errorf("its answer left from %v", out.Src())
	}
}

func TestASplicedHairpinShowsTheHostOneWholeFlow(t *testing.T) {
	f := newFixture(t, spliced)
	for _, pass := range []struct {
		side                     hop
		src, dst, newSrc, newDst string
	}{
		{lan0, client, forwarded, client, inner},
		{lan1, client, inner, public, inner},
		{lan1, inner, public, inner, client},
		{lan0, inner, client, forwarded, client},
	} {
		// The second pass comes from the LAN that the packet is about to leave by.
		out := f.forwarded(pass.side, testpacket.Spec{Src: pass.src, Dst: pass.dst})
		if out.side != pass.side || out.Src().String() != pass.newSrc || out.Dst().String() != pass.newDst {
			t.Errorf("%+v: %v to %v, by %d", pass, out.Src(), out.Dst(), out.side)
		}
	}
}

func TestAFloodOfHairpinsStaysWithinItsLimit(t *testing.T) {
	var remembered hairpinTable
	key := func(i int) hairpinKey {
		return hairpinKey{src: netip.AddrPortFrom(netip.IPv4Unspecified(), uint16(i))}
	}
	for i := range 10 * maxHairpins {
		remembered.add(key(i), publicEnds{})
		if _, ok := remembered.find(key(max(i-maxHairpins, 0))); !ok || len(remembered.newer)+len(remembered.older) > 2*maxHairpins {
			t.Fatalf("after %d: %d and %d are remembered", i, len(remembered.newer), len(remembered.older))
		}
	}
}

// FuzzSplice is FuzzTranslation with a packet of the host's too.
func FuzzSplice(f *testing.F) {
	for _, proto := range []packet.Proto{packet.TCP, packet.UDP, packet.ICMP} {
		spec := func(src, dst string) testpacket.Spec {
			return testpacket.Spec{Proto: proto, Src: src, Dst: dst, Len: 100, Flags: 2}
		}
		errorAbout := func(src, dst, from string) []byte {
			return testpacket.Spec{Src: from, Dst: src, Quote: spec(src, dst).Raw()}.Raw()
		}
		f.Add(spec(client, server).Raw(), spec(server, public).Raw(), spec(public, server).Raw())
		f.Add(spec(client, forwarded).Raw(), errorAbout(public, server, server), errorAbout(server, client, public))
		f.Add(spec(client, inner).Fragments(48)[0], spec(server, hostsOwn).Fragments(48)[1], spec(public, forwarded).Raw())
		f.Add(spec(client6, server6).Raw(), spec(server6, client6).Raw(), errorAbout(public, inner, public))
	}
	r := newFixture(f, spliced, func(c *Config) {
		c.ClampMSS = true
		c.NAT.Filtering = nat.AddressDependent
		c.NAT.Limits = nat.Limits{Flows: 20, HostFlows: 10, HostPorts: 5}
	})
	f.Fuzz(func(t *testing.T, up, down, own []byte) {
		r.t = t
		r.outputs = nil
		r.now += time.Second
		for side, b := range [][]byte{lan0: up, wan: down, host: own} {
			b = slices.Clone(b)
			testpacket.MendHeader(b)
			r.inject(hop(side), b, packet.Offload{})
		}
		r.transmit(r.now)
		r.checkBalance()
		for _, out := range r.outputs {
			if out.side == wan && !out.IsIPv6() && r.routes.lookup(out.Src().Addr()) > wan {
				t.Fatalf("left from %v: %x", out.Src(), out.Bytes())
			}
		}
	})
}
