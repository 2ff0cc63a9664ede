package fair

import "sync"

// Gate is a counting semaphore that never blocks, and shares its slots between clients by the rule
// of MayTake. It is safe for concurrent use.
type Gate[K comparable] struct {
	mu   sync.Mutex
	free int
	used map[K]int
}

// NewGate returns a gate with that many slots.
func NewGate[K comparable](limit int) *Gate[K] { return &Gate[K]{free: limit, used: map[K]int{}} }

// Enter tries to take a slot for a client.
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

// Leave releases a slot that Enter has given to the client.
func (g *Gate[K]) Leave(client K) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.free++
	g.used[client]--
	if g.used[client] == 0 {
		delete(g.used, client)
	}
}
