package membership

import (
	"net/netip"
	"slices"
)

// Filter says which sources of a group are wanted (RFC 3376, section 3). The zero one wants none.
type Filter struct {
	// Exclude wants all but the Sources, and else only those are.
	Exclude bool
	// Sources are sorted, and never changed.
	Sources []netip.Addr
}

func newFilter(exclude bool, sources []netip.Addr) Filter {
	return Filter{exclude, slices.Compact(slices.SortedFunc(slices.Values(sources), netip.Addr.Compare))}
}

func (f Filter) lists(source netip.Addr) bool {
	_, found := slices.BinarySearchFunc(f.Sources, source, netip.Addr.Compare)
	return found
}

func (f Filter) wants(source netip.Addr) bool { return f.lists(source) != f.Exclude }

func (f Filter) isEmpty() bool { return !f.Exclude && len(f.Sources) == 0 }

func (f Filter) equal(g Filter) bool {
	return f.Exclude == g.Exclude && slices.Equal(f.Sources, g.Sources)
}

func (f Filter) inverse() Filter { return Filter{!f.Exclude, f.Sources} }

// or returns the union of the two filters.
func (f Filter) or(g Filter) Filter {
	exclude := f.Exclude || g.Exclude
	// A filter lists the exceptions to its mode.
	exceptions := slices.DeleteFunc(slices.Concat(f.Sources, g.Sources), func(s netip.Addr) bool {
		wanted := f.wants(s) || g.wants(s)
		return wanted == exclude
	})
	return newFilter(exclude, exceptions)
}

// without returns the difference of the two filters.
func (f Filter) without(g Filter) Filter { return f.inverse().or(g).inverse() }
