package fair

import "sync"

// Gate bounds what is open at once, by the rule of MayTake. It is safe for concurrent use.
type Gate[K comparable] struct {
	mu   sync.Mutex
	free int
	used map[K]int
}

// NewGate returns one with that many places.
func NewGate[K comparable](limit int) *Gate[K] { return &Gate[K]{free: limit, used: map[K]int{}} }

// Enter reports whether a party has got a place.
func (g *Gate[K]) Enter(client K) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !MayTake(g.used[client], g.free) {
		return false
	}
	g.used[client]++
	g.free--
	return true
}

// Leave gives one back.
func (g *Gate[K]) Leave(client K) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.free++
	g.used[client]--
	if g.used[client] == 0 {
		delete(g.used, client)
	}
}
