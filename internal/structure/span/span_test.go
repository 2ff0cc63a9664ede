package span

import (
	"math/big"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

// The model uses math/big, so that it shares no arithmetic with the package.
func toBig(n Number) *big.Int {
	high := new(big.Int).SetUint64(n.High)
	return high.Lsh(high, 64).Add(high, new(big.Int).SetUint64(n.Low))
}

func compare(a, b Number) int { return toBig(a).Cmp(toBig(b)) }

func contains(r Range, n Number) bool { return compare(r.First, n) <= 0 && compare(n, r.Last) <= 0 }

// edgeWords are dense around the values at which a word overflows.
var edgeWords = []uint64{0, 1, 2, 3, 1 << 63, ones - 2, ones - 1, ones}

func TestSpansAgreeWithALinearSearch(t *testing.T) {
	var numbers []Number
	for _, high := range edgeWords {
		for _, low := range edgeWords {
			numbers = append(numbers, Number{high, low})
		}
	}
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 0))
		pool := numbers
		if seed%2 == 0 { // numbers below 2⁶⁴ have a search of their own
			pool = numbers[:len(edgeWords)+1]
		}
		ranges := make([]Range, rng.IntN(8))
		starts := map[string]bool{"0": true}
		for i := range ranges {
			ends := []Number{pool[rng.IntN(len(pool))], pool[rng.IntN(len(pool))]}
			slices.SortFunc(ends, compare)
			ranges[i] = Range{ends[0], ends[1]}
			starts[toBig(ends[0]).String()] = true
			if ends[1] != All.Last {
				starts[new(big.Int).Add(toBig(ends[1]), big.NewInt(1)).String()] = true
			}
		}
		spans := Cut(ranges)
		if spans.Len() != len(starts) {
			t.Fatalf("seed %d: %v makes %d spans, want %d", seed, ranges, spans.Len(), len(starts))
		}
		for _, r := range append(ranges, All) {
			within := slices.Collect(spans.Within(r))
			for _, n := range numbers {
				if slices.Contains(within, spans.Find(n)) != contains(r, n) {
					t.Fatalf("seed %d: %v is in span %d, and %v has the spans %v", seed, n, spans.Find(n), r, within)
				}
			}
		}
	}
}

func TestWithinStopsWhenTheLoopDoes(t *testing.T) {
	spans := Cut([]Range{Only(Of(uint16(80))), Only(Of(uint16(443)))})
	var seen []int
	for i := range spans.Within(All) {
		seen = append(seen, i)
		if i == 1 {
			break
		}
	}
	if !slices.Equal(seen, []int{0, 1}) {
		t.Errorf("saw the spans %v", seen)
	}
}

func TestAPrefixOfEveryLengthHasExactlyItsAddresses(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	for _, size := range []int{4, 16} {
		for bits := range 8*size + 1 {
			raw := make([]byte, size)
			for i := range raw {
				raw[i] = byte(rng.Uint32())
			}
			addr, _ := netip.AddrFromSlice(raw)
			got := OfAddr(addr).Addr()
			if got != addr {
				t.Errorf("%v comes back as %v", addr, got)
			}
			prefix := netip.PrefixFrom(addr, bits)
			r := OfPrefix(prefix)
			last := r.Last.Addr()
			if r.First.Addr() != prefix.Masked().Addr() || !prefix.Contains(last) || prefix.Contains(last.Next()) {
				t.Errorf("%v runs from %v to %v", prefix, r.First.Addr(), last)
			}
		}
	}
}

func TestAnIPv4AddressEqualsItsMappedForm(t *testing.T) {
	plain := OfAddr(netip.MustParseAddr("192.0.2.1"))
	mapped := OfAddr(netip.MustParseAddr("::ffff:192.0.2.1"))
	if plain != mapped {
		t.Errorf("%v and %v", plain, mapped)
	}
}
