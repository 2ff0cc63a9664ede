// Package lru keeps a bounded amount of state per user or flow, and allocates
// nothing once it has grown.
//
// It may import internal/structure.
package lru

import (
	"net/netip"

	"qrouter/internal/structure/fair"
)

// Table maps keys to values. When it is full it evicts the least recently used key. If one host has
// more than half of the keys, it evicts one of that host's.
type Table[K comparable, V any] struct {
	limit  int
	index  map[K]*entry[K, V]
	order  fair.Order[entry[K, V]]
	newest *entry[K, V]
}

type entry[K comparable, V any] struct {
	key   K
	value V
	place fair.Place[entry[K, V]]
}

// New returns a table for at most limit keys.
func New[K comparable, V any](limit int) *Table[K, V] {
	return &Table[K, V]{limit: max(limit, 1), index: map[K]*entry[K, V]{}}
}

// Use returns the value of one of the host's keys, which is zero if the key is new. The pointer is
// valid until the next Use.
func (t *Table[K, V]) Use(key K, host netip.Addr) (value *V, fresh bool) {
	if t.newest != nil && t.newest.key == key {
		return &t.newest.value, false
	}
	e, known := t.index[key]
	if known {
		t.order.Renew(&e.place)
	} else {
		e = t.freeEntry()
		*e = entry[K, V]{key: key}
		t.index[key] = e
		t.order.Add(&e.place, e, host)
	}
	t.newest = e
	return &e.value, !known
}

// Peek returns the key's value or nil, and does not count as a use.
func (t *Table[K, V]) Peek(key K) *V {
	if e, known := t.index[key]; known {
		return &e.value
	}
	return nil
}

// SetLimit changes the limit, and evicts keys until it is met.
func (t *Table[K, V]) SetLimit(limit int) {
	t.limit = max(limit, 1)
	for len(t.index) > t.limit {
		t.evict()
		t.newest = nil
	}
}

func (t *Table[K, V]) freeEntry() *entry[K, V] {
	if len(t.index) < t.limit {
		return new(entry[K, V])
	}
	return t.evict()
}

func (t *Table[K, V]) evict() *entry[K, V] {
	e := t.order.Victim()
	t.order.Remove(&e.place)
	delete(t.index, e.key)
	return e
}
