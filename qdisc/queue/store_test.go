package queue

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

func flowAt(host, port int) packet.Flow {
	return packet.Flow{LAN: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, byte(host >> 16), byte(host >> 8), byte(host)}), uint16(port))}
}

// The model is a list of what is stored, and Stamp holds each packet's rank.
func TestTheStoresVictimAgreesWithASearch(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	s := newStore(qdisc.ByHosts, 1500, 1)
	var held []*packet.Packet
	type weight struct{ rank, load int }
	weigh := func(match func(*packet.Packet) bool) (w weight) {
		for _, p := range held {
			if match(p) {
				w = weight{max(w.rank, int(p.Stamp)), w.load + p.Size()}
			}
		}
		return w
	}
	above := func(a, b weight) bool { return a.rank > b.rank || a.rank == b.rank && a.load > b.load }
	ofHost := func(of *packet.Packet) weight {
		return weigh(func(p *packet.Packet) bool { return p.Flow.LAN.Addr() == of.Flow.LAN.Addr() })
	}
	ofFlow := func(of *packet.Packet) weight { return weigh(func(p *packet.Packet) bool { return p.Flow == of.Flow }) }

	for step := range 20_000 {
		var gone *packet.Packet
		draw := rng.IntN(40)
		switch {
		case draw >= len(held)/2+10 || len(held) < 2 && draw%2 == 0:
			p := testpacket.Spec{Len: 28 + rng.IntN(1472)}.Packet()
			p.Flow = flowAt(rng.IntN(6), rng.IntN(4+step%2*3000))
			if rng.IntN(8) == 0 {
				p.Stamp = 1
			}
			s.push(p, rank(p.Stamp))
			held = append(held, p)
		case draw%2 == 0:
			f := s.victim()
			gone = s.pop(f, f.dropList())
			for _, p := range held {
				if above(ofHost(p), ofHost(gone)) || p.Flow.LAN.Addr() == gone.Flow.LAN.Addr() && above(ofFlow(p), ofFlow(gone)) || p.Stamp > gone.Stamp {
					t.Fatalf("step %d: %v loses a packet before %v", step, gone.Flow.LAN, p.Flow.LAN)
				}
			}
		case len(held) > 0:
			deferred := held[0].Flow.LAN.Addr()
			others := slices.ContainsFunc(held, func(p *packet.Packet) bool { return p.Flow.LAN.Addr() != deferred })
			if s.holdsOthers(deferred) != others {
				t.Fatalf("step %d: holds others: %v", step, !others)
			}
			var f *flowQueue
			gone, f = s.next(deferred)
			s.charge(f, gone)
			first := held[slices.IndexFunc(held, func(p *packet.Packet) bool { return p.Flow == gone.Flow })]
			if first != gone || others && gone.Flow.LAN.Addr() == deferred {
				t.Fatalf("step %d: a packet of %v has left out of order", step, gone.Flow.LAN)
			}
		}
		held = slices.DeleteFunc(held, func(p *packet.Packet) bool { return p == gone })
	}
}

func TestAFloodOfHostsAndFlowsNeitherGrowsTheStoreNorAllocates(t *testing.T) {
	const limit = 100
	s := newStore(qdisc.ByHosts, 1500, 1)
	splitter := packet.Splitter{Pool: packet.NewPool(1500)}
	template := udpPacket.Packet()
	n := 0
	flood := func() {
		for range 10_000 {
			n++
			p := splitter.Segment(template, 0)
			p.Flow = flowAt(n*(n%2), n)
			s.push(p, 0)
			if s.packets <= limit {
				continue
			}
			if n%3 == 0 {
				p, _ = s.next(netip.Addr{})
			} else {
				p = s.pop(s.victim(), s.victim().dropList())
			}
			p.Release()
		}
	}
	for range 10 {
		flood()
	}
	allocations := testing.AllocsPerRun(20, flood)
	if allocations > 1 || max(len(s.flows), len(s.hosts)) > limit+1+maxIdleFlows {
		t.Errorf("%v allocations for 10,000 packets; %d flows of %d hosts", allocations, len(s.flows), len(s.hosts))
	}
}
