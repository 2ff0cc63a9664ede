package queue

import "qrouter/internal/structure/fair"

// rota is the deficit round robin of RFC 8290, section 4.2, with its list of new
// members, which go first, and its list of old ones.
type rota[T any] struct{ fresh, old fair.List[turn[T]] }

// turn is a member's place in a rota.
type turn[T any] struct {
	fair.Link[turn[T]]
	member *T
	credit int
}

// join reports false, and does nothing, if the member is in the rota already.
func (r *rota[T]) join(t *turn[T], member *T, quantum int) bool {
	if t.List() != nil {
		return false
	}
	t.Owner, t.member, t.credit = t, member, quantum
	r.fresh.PushBack(&t.Link)
	return true
}

// next returns the member whose turn it is, or nil if there is none.
func (r *rota[T]) next(quantum int) *turn[T] {
	for {
		t := r.fresh.Front()
		if t == nil {
			t = r.old.Front()
		}
		if t == nil || t.credit > 0 {
			return t
		}
		t.credit += quantum
		r.old.PushBack(&t.Link)
	}
}

// pass is for a member that has nothing to send at its turn. A new one becomes
// old before it leaves, or it could be new for ever.
func (r *rota[T]) pass(t *turn[T]) {
	if t.List() == &r.fresh {
		r.old.PushBack(&t.Link)
	} else {
		t.Leave()
	}
}
