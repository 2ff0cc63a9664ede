// Package span splits the space of addresses or other numbers into disjoint spans at the ends of a
// set of ranges. A result can then be computed once for each span, and looked up by binary search.
//
// It may import nothing of the project's.
package span

import (
	"cmp"
	"encoding/binary"
	"iter"
	"math"
	"net/netip"
	"slices"
	"sort"
)

// Number is an unsigned 128-bit integer.
type Number struct{ High, Low uint64 }

// Of converts a port, a protocol or a DSCP.
func Of[T ~uint8 | ~uint16](n T) Number { return Number{Low: uint64(n)} }

// OfAddr converts an address. IPv4 is mapped into ::ffff:0:0/96.
func OfAddr(a netip.Addr) Number {
	if a.Is4() {
		b := a.As4()
		return Number{Low: 0xffff<<32 | uint64(binary.BigEndian.Uint32(b[:]))}
	}
	b := a.As16()
	return Number{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

// Addr undoes OfAddr.
func (n Number) Addr() netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], n.High)
	binary.BigEndian.PutUint64(b[8:], n.Low)
	return netip.AddrFrom16(b).Unmap()
}

func (n Number) less(m Number) bool { return n.High < m.High || n.High == m.High && n.Low < m.Low }

// next wraps around to 0.
func (n Number) next() Number {
	n.Low++
	if n.Low == 0 {
		n.High++
	}
	return n
}

// Range includes both its ends.
type Range struct{ First, Last Number }

const ones = uint64(math.MaxUint64)

// All has every number.
var All = Range{Last: Number{ones, ones}}

// Only returns the range of one number.
func Only(n Number) Range { return Range{n, n} }

// OfPrefix returns the addresses of a network.
func OfPrefix(p netip.Prefix) Range {
	first := OfAddr(p.Masked().Addr())
	hostBits := p.Addr().BitLen() - p.Bits()
	return Range{first, Number{first.High | ones>>(128-hostBits), first.Low | ones>>max(64-hostBits, 0)}}
}

// Spans holds the start of each span, in order from 0.
type Spans struct {
	all   []Number
	small []uint64 // a copy of the starts below 2⁶⁴, for a faster search of everything but IPv6
}

// Cut returns the fewest spans such that each lies wholly inside or wholly outside each range.
func Cut(ranges []Range) Spans {
	starts := []Number{{}}
	for _, r := range ranges {
		starts = append(starts, r.First, r.Last.next())
	}
	slices.SortFunc(starts, func(a, b Number) int { return cmp.Or(cmp.Compare(a.High, b.High), cmp.Compare(a.Low, b.Low)) })
	s := Spans{all: slices.Compact(starts)}
	for _, start := range s.all {
		if start.High == 0 {
			s.small = append(s.small, start.Low)
		}
	}
	return s
}

// Len returns the number of spans.
func (s *Spans) Len() int { return len(s.all) }

// Find returns the index of the span that holds n.
func (s *Spans) Find(n Number) int {
	if n.High != 0 {
		return sort.Search(len(s.all), func(i int) bool { return n.less(s.all[i]) }) - 1
	}
	found := 0
	for left := len(s.small); left > 1; left -= left >> 1 {
		middle := found + left>>1
		if s.small[middle] <= n.Low {
			found = middle
		}
	}
	return found
}

// Within yields the indexes of the spans that make up a range that was given to Cut.
func (s *Spans) Within(r Range) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := s.Find(r.First); i < len(s.all) && !r.Last.less(s.all[i]) && yield(i); {
			i++
		}
	}
}
