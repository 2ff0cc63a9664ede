package router

import (
	"slices"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
)

// FuzzTranslation sends one packet from a LAN and one from the WAN through a
// router that lives on. Each must be accounted for, and no LAN address may get out.
func FuzzTranslation(f *testing.F) {
	for _, proto := range []packet.Proto{packet.TCP, packet.UDP, packet.ICMP} {
		up := testpacket.Spec{Proto: proto, Src: client, Dst: server, Len: 100, Flags: 2}
		down := testpacket.Spec{Proto: proto, Src: server, Dst: public, Len: 100, Flags: 18, Reply: true}
		f.Add(up.Raw(), down.Raw(), uint8(0))
		f.Add(up.Fragments(48)[0], down.Fragments(48)[1], uint8(0))
		f.Add(up.Raw(), testpacket.Spec{Src: server, Dst: public, Quote: testpacket.Spec{Proto: proto, Src: public, Dst: server}.Raw()}.Raw(), uint8(0))
		up.Dst = forwarded
		down.Dst = forwarded
		f.Add(up.Raw(), down.Raw(), uint8(20))
		up.Src = client6
		up.Dst = server6
		down.Src = server6
		down.Dst = client6
		f.Add(up.Raw(), down.Raw(), uint8(20))
	}
	r := newFixture(f, func(c *Config) {
		c.Pipelines[packet.Download].Shaper.Rate = qdisc.Gbit
		c.ClampMSS = true
		c.Sides[wan].MTU = 120
		c.NAT.Filtering = nat.AddressDependent
		c.NAT.Limits = nat.Limits{Flows: 20, HostFlows: 10, HostPorts: 5}
	})
	f.Fuzz(func(t *testing.T, up, down []byte, segmentSize uint8) {
		r.t = t
		r.outputs = nil
		r.now += time.Second
		for side, b := range [][]byte{lan0: up, wan: down} {
			b = slices.Clone(b)
			testpacket.MendHeader(b)
			r.inject(hop(side), b, packet.Offload{SegmentSize: int(segmentSize)})
		}
		r.transmit(r.now)
		r.checkBalance()
		for _, out := range r.outputs {
			if out.side == wan && !out.IsIPv6() && out.Src().Addr() != r.cfg.NAT.Address {
				t.Fatalf("left from %v: %x", out.Src(), out.Bytes())
			}
		}
	})
}
