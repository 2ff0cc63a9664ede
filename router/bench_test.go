package router

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/classify"
	"qrouter/internal/fortests/target"
	"qrouter/internal/fortests/testpacket"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
)

// unmatchedRules are of three usual kinds. The benchmark's packets get past them all.
func unmatchedRules(count int) (rules []classify.Rule) {
	for i := range count {
		ports := []packet.Range{{First: uint16(20_000 + 3*i), Last: uint16(20_001 + 3*i)}}
		network := []netip.Prefix{netip.PrefixFrom(netip.AddrFrom4([4]byte{172, byte(16 + i/256), byte(i), 0}), 24)}
		rules = append(rules, []classify.Rule{{Protos: []packet.Proto{packet.UDP}, Ports: ports}, {Remote: network}, {LAN: network, RemotePorts: ports}}[i%3])
	}
	return rules
}

const smallLen = 64

// newCrowdedFixture also returns a small packet of each flow, back to back and in random order.
func newCrowdedFixture(b *testing.B, flows, rules int, rate qdisc.Rate, dscp packet.DSCP) (f *fixture, packets []byte) {
	f = newFixture(b, shapedTo(rate), func(cfg *Config) {
		cfg.Rules = unmatchedRules(rules)
		cfg.NAT.Limits = nat.Limits{Flows: 1 << 18, HostFlows: 1 << 17, HostPorts: 1 << 15}
		for d := range cfg.Pipelines {
			cfg.Pipelines[d].HostShare = 0.55
			for class := range packet.NumClasses {
				cfg.Pipelines[d].Classes[class].Isolate = qdisc.ByHosts
			}
		}
	})
	f.discard = true
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(flows) {
		one, _ := testpacket.Spec{Src: fmt.Sprintf("10.0.0.%d:%d", 2+i%250, 2000+i/250%40), Dst: fmt.Sprintf("203.0.113.%d:443", i/10_000), DSCP: dscp, Len: smallLen}.Bytes()
		packets = append(packets, one...)
		f.now += time.Microsecond
		f.inject(lan0, one, packet.Offload{})
	}
	return f, packets
}

// BenchmarkPerPacket sends 64-byte datagrams of flows in random order from read
// to write, at the shaper's very rate. The time includes a copy of each.
// e2e/bench compares it with the last release's, case by case.
func BenchmarkPerPacket(b *testing.B) {
	const rate = 8 * smallLen * qdisc.Mbit
	for _, c := range []struct {
		name                  string
		flows, rules, backlog int
		dscp                  packet.DSCP
		from                  hop
	}{
		{name: "upload", flows: 1, from: lan0},
		{name: "download", flows: 1, from: wan},
		{name: "marked", flows: 1, dscp: 10, from: lan0},
		{name: "backlogged", flows: 1, backlog: 20, from: lan0},
		{name: "backlogged-8000-flows", flows: 8000, backlog: 90, from: lan0},
		{name: "100000-flows", flows: 100_000, from: lan0},
		{name: "1000-rules", flows: 1, rules: 1000, from: lan0},
	} {
		b.Run(c.name, func(b *testing.B) {
			f, packets := newCrowdedFixture(b, c.flows, c.rules, rate, c.dscp)
			if c.from == wan {
				packets = testpacket.Spec{Src: "203.0.113.0:443", Dst: "198.51.100.1:2000", Len: smallLen}.Raw()
			}
			for range c.backlog {
				f.inject(c.from, packets, packet.Offload{})
			}
			b.ReportAllocs()
			for at := 0; b.Loop(); at += smallLen {
				f.now += time.Microsecond
				if at == len(packets) {
					at = 0
				}
				f.inject(c.from, packets[at:at+smallLen], packet.Offload{})
			}
			f.runDry()
			s := f.collectStats(f.now)
			if s.Sent.Packets != s.Received.Packets || s.Flows != c.flows {
				b.Errorf("%d of %d packets came out, in %d flows", s.Sent.Packets, s.Received.Packets, s.Flows)
			}
		})
	}
}

// BenchmarkFastLink sends full segments through 1 Gbit/s behind a queue, singly and in GSO packets. The time is a segment's.
func BenchmarkFastLink(b *testing.B) {
	const size = 1448
	for name, segments := range map[string]int{"single": 1, "offloaded": 44} {
		b.Run(name, func(b *testing.B) {
			f, _ := newCrowdedFixture(b, 0, 0, qdisc.Gbit, 0)
			f.coalesces = true
			data, offload := testpacket.Spec{Proto: packet.TCP, Flags: header.TCPFlagAck, DF: true, Len: 40 + segments*size, SegmentSize: size}.Bytes()
			b.ReportAllocs()
			for n := 0; b.Loop(); n += segments {
				header.TCP(data[header.IPv4MinimumSize:]).SetSequenceNumber(uint32(n * size))
				f.inject(lan0, data, offload)
				if n > 80 {
					f.now += qdisc.Gbit.Time(segments * (40 + size))
				}
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*segments), "ns/op")
		})
	}
}

// BenchmarkWatching times what a second of each kind of watching takes from the forwarding thread.
func BenchmarkWatching(b *testing.B) {
	f, _ := newCrowdedFixture(b, 10_000, 0, 0, 0)
	tap := f.Tap(2048, false)
	p := testpacket.Spec{Len: tapBytes / tapPackets}.Packet()
	for name, second := range map[string]func(){
		"status": func() { f.Stats(); f.Stats() },
		// At 10 ms, with the flows listed as often as package record does for that many.
		"record-of-10000": func() {
			var sample Sample
			for range 100 {
				f.Sample(&sample)
			}
			for range 2 {
				for record := range f.Flows() {
					_ = record
				}
			}
		},
		"busiest-of-10000": func() {
			for range 2 {
				for record := range f.Flows() {
					_ = record
				}
			}
		},
		"capture-at-its-limit": func() {
			for range 10 {
				for range tapPackets {
					f.capture(p, wan, true, packet.Accepted)
				}
				tap.Take()
			}
		},
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				second()
			}
			target.AtMost(3).Check(b, 100*b.Elapsed().Seconds()/float64(b.N), "%-of-the-thread")
		})
	}
}
