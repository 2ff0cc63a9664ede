package router

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

// onTheWire returns the writes as a network card would send them.
func onTheWire(outputs []output) (packets [][]byte) {
	splitter := packet.Splitter{Pool: packet.NewPool(1500)}
	for _, o := range outputs {
		splitter.Split(o.Packet, 1500, func(p *packet.Packet) {
			p.FinishChecksum()
			packets = append(packets, bytes.Clone(p.Bytes()))
		})
	}
	return packets
}

// randomBurst is one flow's packets, of which one in eight has something about it that forbids a merge.
func randomBurst(rng *rand.Rand) (train [][]byte, offloads []packet.Offload) {
	next := testpacket.Spec{Proto: []packet.Proto{packet.TCP, packet.UDP}[rng.IntN(2)], Flags: header.TCPFlagAck, Partial: rng.IntN(2) == 0, TCPOptions: []byte{1, 1, 1, 1}}
	if rng.IntN(2) == 0 {
		next.Src = client6
		next.Dst = server6
	}
	for range 100 {
		s := next
		s.Payload = bytes.Repeat([]byte{byte(s.ID)}, 1200)
		oddities := []func(){
			func() { s.Payload = s.Payload[:rng.IntN(1200)] }, func() { s.Payload = append(s.Payload, 1) }, func() { s.TTL = 9 }, func() { s.ECN = 3 },
			func() { s.ID += 7 }, func() { s.Seq++ }, func() { s.Ack++ }, func() { s.Flags |= header.TCPFlags(1 << rng.IntN(8)) }, func() { s.TCPOptions = []byte{1, 1, 1, 0} },
			func() { s.Options = []byte{1, 1, 1, 1, 1, 1}[:map[bool]int{true: 4, false: 6}[s.Src == ""]] },
		}
		if rng.IntN(8) == 0 {
			oddities[rng.IntN(len(oddities))]()
		}
		b, offload := s.Bytes()
		if !s.Partial && rng.IntN(30) == 0 {
			b[len(b)-1]++
		}
		train = append(train, b)
		offloads = append(offloads, offload)
		next.ID++
		next.Seq += uint32(len(s.Payload))
	}
	return train, offloads
}

func TestMergingChangesNoPacketOnTheWire(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for round := range 100 {
		train, offloads := randomBurst(rng)
		var wires [2][][]byte
		var writes [2]int
		for i, coalesces := range []bool{false, true} {
			f := newFixture(t, shapedTo(qdisc.Rate(round%2)*qdisc.Gbit))
			f.coalesces = coalesces
			f.batching = coalesces
			f.links[packet.Upload].mergesUDP = true
			for n, b := range train {
				f.inject(lan0, b, offloads[n])
			}
			f.runDry()
			f.checkBalance()
			wires[i] = onTheWire(f.outputs)
			writes[i] = len(f.outputs)
		}
		if !slices.EqualFunc(wires[0], wires[1], bytes.Equal) || writes[1] > writes[0]*2/3 {
			t.Fatalf("round %d: %d packets in %d writes have become %d in %d, or differ", round, len(wires[0]), writes[0], len(wires[1]), writes[1])
		}
	}
}

func TestDatagramsAreMergedOnlyWhereNoFirewallFollows(t *testing.T) {
	const burst = 20
	shaper := func(c *Config) {
		c.Sides = []Side{c.Sides[wan], {Kernel: true}}
		c.NAT.Address = netip.Addr{}
		c.Splice = &Splice{}
	}
	onACable := func(c *Config) {
		spliced(c)
		c.Splice.MergesUDP = true
	}
	for name, c := range map[string]struct {
		change   func(*Config)
		from     hop
		src, dst string
		merged   bool
	}{
		"a hop's upload":       {nil, lan0, client, server, false},
		"a hop's download":     {nil, wan, server, forwarded, false},
		"a gateway's upload":   {onACable, lan0, client, server, true},
		"one to a bridge":      {spliced, lan0, client, server, false},
		"a gateway's download": {onACable, wan, server, forwarded, false},
		"to the gateway":       {onACable, wan, server, hostsOwn, false},
		"a shaper's upload":    {shaper, 1, hostsOwn, server, false},
	} {
		for _, rate := range []qdisc.Rate{0, 100 * qdisc.Mbit} {
			f := newFixture(t, c.change, shapedTo(rate))
			f.coalesces = true
			f.batching = true
			for range burst {
				f.inject(c.from, testpacket.Spec{Src: c.src, Dst: c.dst, DF: true, Len: 1200}.Raw(), packet.Offload{})
			}
			f.runDry()
			if len(onTheWire(f.outputs)) != burst || len(f.outputs) < burst != c.merged {
				t.Errorf("%s at %v: %d datagrams in %d writes", name, rate, len(onTheWire(f.outputs)), len(f.outputs))
			}
		}
	}
}

func TestAFastLinkQueuesGSOPacketsAndLosesSingleSegments(t *testing.T) {
	const segments, size = 44, 1448
	for _, rate := range []qdisc.Rate{300 * qdisc.Mbit, qdisc.Gbit} {
		f := newFixture(t, shapedTo(rate), isolated)
		want := map[string]bool{}
		for i := range 200 {
			spec := testpacket.Spec{Proto: packet.TCP, Src: client6, Dst: server6, Flags: header.TCPFlagAck | header.TCPFlagPsh, Seq: uint32(i * segments * (size - 20)), Len: 60 + segments*(size-20), SegmentSize: size - 20}
			b, offload := spec.Bytes()
			f.inject(lan0, b, offload)
			p := spec.Packet()
			p.SetTTL(63)
			for _, segment := range onTheWire([]output{{Packet: p}}) {
				want[string(segment)] = true
			}
			f.now += rate.Time(segments*1500) * 9 / 10
			if i == 180 { // and what is queued outlives a change
				f.reconfigure(prepare(testConfig()), f.now)
			}
			f.transmit(f.now)
		}
		f.runDry()
		f.checkBalance()
		wire := onTheWire(f.outputs)
		lost := f.collectStats(f.now).Pipelines[packet.Upload][packet.BestEffort].Drops
		if slices.ContainsFunc(wire, func(b []byte) bool { return !want[string(b)] }) || len(wire)+int(lost.Total()) != len(want) {
			t.Errorf("%v: of %d segments, %d came out and %d were dropped, or some have changed", rate, len(want), len(wire), lost.Total())
		}
		share := float64(lost.Total()) / float64(len(want))
		if share == 0 || share > 0.1 || len(f.outputs) > len(wire)/3 {
			t.Errorf("%v, a ninth too much: lost %.3f, in %d writes", rate, share, len(f.outputs))
		}
	}
}

func TestASmallPacketWaitsForOneGSOPacketAtMost(t *testing.T) {
	f := newFixture(t, shapedTo(qdisc.Gbit), isolated)
	for i := range 6 {
		b, offload := testpacket.Spec{Proto: packet.TCP, Src: fmt.Sprint("10.0.0.2:", 1+i%2), Len: 60_000, SegmentSize: 1448}.Bytes()
		f.inject(lan0, b, offload)
	}
	f.now = 1100 * time.Microsecond
	f.transmit(f.now)
	sent := f.now
	outputs := f.send(lan0, testpacket.Spec{Src: "10.0.0.3:1"})
	i := slices.IndexFunc(outputs, func(o output) bool { return o.Proto() == packet.UDP })
	if outputs[i].at-sent > maxBatchInterval {
		t.Errorf("it waited %v", outputs[i].at-sent)
	}
}
