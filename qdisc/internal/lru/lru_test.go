package lru

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

func TestAgreesWithAListInOrderOfUse(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, limit := range []int{1, 2, 16} {
		table := New[int, int](limit)
		var order []int
		uses := map[int]int{}
		for range 10_000 {
			key := rng.IntN(2 * limit)
			order = append(slices.DeleteFunc(order, func(k int) bool { return k == key }), key)
			if len(order) > limit {
				delete(uses, order[0])
				order = order[1:]
			}
			value, fresh := table.Use(key, netip.Addr{})
			if *value != uses[key] || fresh != (uses[key] == 0) {
				t.Fatalf("limit %d, key %d: value %d, fresh %v; want %d", limit, key, *value, fresh, uses[key])
			}
			*value++
			uses[key]++
		}
	}
}

func TestAHostWithManyKeysPushesOutOnlyItsOwn(t *testing.T) {
	table := New[int, int](100)
	quiet := netip.MustParseAddr("10.0.0.2")
	greedy := netip.MustParseAddr("10.0.0.3")
	for key := range 10_000 {
		if key%1000 == 0 {
			table.Use(-1-key/1000, quiet)
		}
		table.Use(key, greedy)
	}
	for key := -10; key < 0; key++ {
		if table.Peek(key) == nil {
			t.Errorf("the quiet host's key %d is forgotten", key)
		}
	}
	if len(table.index) != 100 {
		t.Errorf("%d keys", len(table.index))
	}
}

func TestALowerLimitEvictsTheLeastRecentlyUsed(t *testing.T) {
	table := New[int, int](10)
	for key := range 10 {
		table.Use(key, netip.Addr{})
	}
	table.SetLimit(3)
	for key := range 10 {
		kept := table.Peek(key) != nil
		if kept != (key >= 7) {
			t.Errorf("key %d is kept: %v", key, kept)
		}
	}
}
