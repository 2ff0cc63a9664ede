package queue

import "qrouter/internal/structure/fair"

// drr is the deficit round robin of RFC 8290, section 4.2, with its list of new members, which go
// first, and its list of old ones.
//
// Beyond the RFC, an old member that has been idle may spend its deficit early, and keeps its place in
// the round. On a slow link a round lasts longer than the gaps in a call, which would otherwise never
// count as new again.
type drr[T any] struct{ early, new, old fair.List[drrEntry[T]] }

// drrEntry is a member's state in a drr.
type drrEntry[T any] struct {
	fair.Link[drrEntry[T]]
	early            fair.Link[drrEntry[T]]
	member           *T
	deficit, quantum int
}

// setQuantum also caps the deficit, or what was granted at a high rate would hold a slow link for long.
func (t *drrEntry[T]) setQuantum(quantum int) {
	t.quantum = quantum
	t.deficit = min(t.deficit, quantum)
}

// add makes a member new. It does nothing to one that is in a list already.
func (r *drr[T]) add(t *drrEntry[T], member *T, quantum int) {
	if t.List() == nil {
		t.Owner = t
		t.early.Owner = t
		t.member = member
		t.deficit = quantum
		t.quantum = quantum
		r.new.PushBack(&t.Link)
	}
}

// wake lets an old member that has been idle spend its deficit early.
func (r *drr[T]) wake(t *drrEntry[T]) {
	if t.List() == &r.old {
		r.early.PushBack(&t.early)
	}
}

// hasPriority reports whether the member goes before the old ones.
func (r *drr[T]) hasPriority(t *drrEntry[T]) bool { return t.List() == &r.new || t.early.List() != nil }

// next returns the member to serve, or nil if there is none.
func (r *drr[T]) next() *drrEntry[T] {
	for t := r.early.Front(); t != nil; t = r.early.Front() {
		if t.deficit > 0 {
			return t
		}
		t.early.Leave()
	}
	for {
		t := r.new.Front()
		if t == nil {
			t = r.old.Front()
		}
		if t == nil || t.deficit > 0 {
			return t
		}
		t.deficit += t.quantum
		r.old.PushBack(&t.Link)
	}
}

// skip passes over a member that has nothing to send. A new member becomes old before it is removed,
// or it could stay new for ever and starve the old ones.
func (r *drr[T]) skip(t *drrEntry[T]) {
	switch {
	case t.early.List() != nil:
		t.early.Leave()
	case t.List() == &r.new:
		r.old.PushBack(&t.Link)
	default:
		t.Leave()
	}
}
