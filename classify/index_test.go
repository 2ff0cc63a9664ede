package classify

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"qrouter/packet"
)

// matches says plainly what a rule means.
func matches(r Rule, f packet.Flow, dscp packet.DSCP, length int) bool {
	lan := f.LAN.Port()
	remote := f.Remote.Port()
	hasPorts := f.Proto == packet.TCP || f.Proto == packet.UDP
	return (hasPorts || len(r.Ports)+len(r.LANPorts)+len(r.RemotePorts) == 0) &&
		(within(r.Ports, lan) || within(r.Ports, remote)) && within(r.LANPorts, lan) && within(r.RemotePorts, remote) &&
		within(r.LAN, f.LAN.Addr()) && within(r.Remote, f.Remote.Addr()) && within(r.Lengths, uint16(length)) &&
		(len(r.Protos) == 0 || slices.Contains(r.Protos, f.Proto)) && (len(r.DSCPs) == 0 || slices.Contains(r.DSCPs, dscp))
}

func within[T any, S interface{ Contains(T) bool }](sets []S, v T) bool {
	return len(sets) == 0 || slices.ContainsFunc(sets, func(s S) bool { return s.Contains(v) })
}

func mostlySome[T any](rng *rand.Rand, draw func() T) (list []T) {
	for range min(rng.IntN(12), 2) {
		list = append(list, draw())
	}
	return list
}

func TestTheIndexAgreesWithTryingEachRule(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	number := func() uint16 { return uint16(rng.IntN(8) - 4) } // at both ends of the range
	address := func(version int) netip.Addr {
		b := slices.Repeat([]byte{byte(-rng.IntN(2))}, 4+12*version)
		b[len(b)-1] = byte(number())
		a, _ := netip.AddrFromSlice(b)
		return a
	}
	proto := func() packet.Proto { return []packet.Proto{packet.TCP, packet.UDP, packet.ICMP, 255}[rng.IntN(4)] }
	dscp := func() packet.DSCP { return packet.DSCP(rng.IntN(4)) }
	numbers := func() []packet.Range {
		return mostlySome(rng, func() packet.Range {
			first := number()
			return packet.Range{First: first, Last: max(first, first+uint16(rng.IntN(2)))}
		})
	}
	networks := func() []netip.Prefix {
		return mostlySome(rng, func() netip.Prefix {
			a := address(rng.IntN(2))
			return netip.PrefixFrom(a, []int{0, 1, a.BitLen() - 1, a.BitLen()}[rng.IntN(4)]).Masked()
		})
	}
	outcomes := map[int]int{}
	for _, count := range []int{0, 1, 64, 65, 2*indexedAtOnce + 1} {
		rules := make([]Rule, count)
		for i := range rules {
			rules[i] = Rule{
				Protos: mostlySome(rng, proto), DSCPs: mostlySome(rng, dscp), LAN: networks(), Remote: networks(),
				Ports: numbers(), LANPorts: numbers(), RemotePorts: numbers(), Lengths: numbers(),
			}
		}
		classifier := New(rules)
		for range 2000 {
			version := rng.IntN(2)
			claimed := dscp()
			length := int(number())
			f := packet.Flow{Proto: proto(), LAN: netip.AddrPortFrom(address(version), number()), Remote: netip.AddrPortFrom(address(version), number())}
			want := slices.IndexFunc(rules, func(r Rule) bool { return matches(r, f, claimed, length) })
			got := classifier.Match(&f, claimed, length)
			if got != want {
				t.Fatalf("%v, DSCP %d, %d bytes: rule %d of %d, want %d", f, claimed, length, got, count, want)
			}
			outcomes[(want+indexedAtOnce)/indexedAtOnce]++
		}
	}
	if outcomes[0] == 0 || outcomes[1] == 0 || outcomes[2] == 0 {
		t.Errorf("no match, a match in the first index and one in the second must all occur: %v", outcomes)
	}
}
