package fair

import "sync"

// Gate bounds what is open at once, by the rule of MayTake. It is safe for concurrent use.
type Gate[K comparable] struct {
	mu   sync.Mutex
	free int
	held map[K]int
}

// NewGate returns one with that many places.
func NewGate[K comparable](places int) *Gate[K] { return &Gate[K]{free: places, held: map[K]int{}} }

// Enter reports whether a party has got a place.
func (g *Gate[K]) Enter(party K) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !MayTake(g.held[party], g.free) {
		return false
	}
	g.held[party]++
	g.free--
	return true
}

// Leave gives one back.
func (g *Gate[K]) Leave(party K) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.free++
	if g.held[party]--; g.held[party] == 0 {
		delete(g.held, party)
	}
}
