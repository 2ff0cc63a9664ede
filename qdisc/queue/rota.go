package queue

import "qrouter/internal/structure/fair"

// rota is the deficit round robin of RFC 8290, section 4.2, with its list of new
// members, which go first, and its list of old ones.
//
// Beyond the RFC, an old member that has been idle may spend its credit early,
// and keeps its place. On a slow link a round outlasts the gaps in a call,
// which would otherwise never be new again.
type rota[T any] struct{ early, fresh, old fair.List[turn[T]] }

// turn is a member's place in a rota.
type turn[T any] struct {
	fair.Link[turn[T]]
	early           fair.Link[turn[T]]
	member          *T
	credit, quantum int
}

// setQuantum also caps the deficit, or what was granted at a high rate would hold a slow link for long.
func (t *turn[T]) setQuantum(quantum int) {
	t.quantum = quantum
	t.credit = min(t.credit, quantum)
}

// join does nothing to a member that is in the rota already.
func (r *rota[T]) join(t *turn[T], member *T, quantum int) {
	if t.List() == nil {
		t.Owner, t.early.Owner, t.member, t.credit, t.quantum = t, t, member, quantum, quantum
		r.fresh.PushBack(&t.Link)
	}
}

// wake is for a member that has been idle.
func (r *rota[T]) wake(t *turn[T]) {
	if t.List() == &r.old {
		r.early.PushBack(&t.early)
	}
}

// ahead reports whether the member goes before the old ones.
func (r *rota[T]) ahead(t *turn[T]) bool { return t.List() == &r.fresh || t.early.List() != nil }

// next returns the member whose turn it is, or nil if there is none.
func (r *rota[T]) next() *turn[T] {
	for t := r.early.Front(); t != nil; t = r.early.Front() {
		if t.credit > 0 {
			return t
		}
		t.early.Leave()
	}
	for {
		t := r.fresh.Front()
		if t == nil {
			t = r.old.Front()
		}
		if t == nil || t.credit > 0 {
			return t
		}
		t.credit += t.quantum
		r.old.PushBack(&t.Link)
	}
}

// pass is for a member that has nothing to send at its turn. A new one becomes
// old before it leaves, or it could be new for ever.
func (r *rota[T]) pass(t *turn[T]) {
	switch {
	case t.early.List() != nil:
		t.early.Leave()
	case t.List() == &r.fresh:
		r.old.PushBack(&t.Link)
	default:
		t.Leave()
	}
}
