package fair

// List is an intrusive doubly linked list: its members embed their links, so it never allocates.
// The zero value is empty.
type List[T any] struct{ first, last *Link[T] }

// Link is a node of a List. Owner points to the struct that embeds it. It is in at most one list.
type Link[T any] struct {
	Owner      *T
	list       *List[T]
	prev, next *Link[T]
}

// Front returns the first member, or nil.
func (l *List[T]) Front() *T {
	if l.first == nil {
		return nil
	}
	return l.first.Owner
}

// PushBack takes the link out of any list that it is in, and puts it last.
func (l *List[T]) PushBack(k *Link[T]) {
	if l.last == k {
		return
	}
	k.Leave()
	k.list = l
	k.prev = l.last
	if l.last == nil {
		l.first = k
	} else {
		l.last.next = k
	}
	l.last = k
}

// PushFront takes the link out of any list that it is in, and puts it first.
func (l *List[T]) PushFront(k *Link[T]) {
	k.Leave()
	k.list = l
	k.next = l.first
	if l.first == nil {
		l.last = k
	} else {
		l.first.prev = k
	}
	l.first = k
}

// List returns the list that the link is in, or nil.
func (k *Link[T]) List() *List[T] { return k.list }

// Leave takes the link out of its list, if it is in one.
func (k *Link[T]) Leave() {
	if k.list == nil {
		return
	}
	if k.prev == nil {
		k.list.first = k.next
	} else {
		k.prev.next = k.next
	}
	if k.next == nil {
		k.list.last = k.prev
	} else {
		k.next.prev = k.prev
	}
	k.list = nil
	k.prev = nil
	k.next = nil
}

// Spares is a free list. It grows to the largest number of values that were ever in use at once.
type Spares[T any] []*T

// Get returns a recycled value, which is not cleared, or else a new one.
func (s *Spares[T]) Get() *T {
	last := len(*s) - 1
	if last < 0 {
		return new(T)
	}
	v := (*s)[last]
	*s = (*s)[:last]
	return v
}

// Put takes back a value that is no longer in use.
func (s *Spares[T]) Put(v *T) { *s = append(*s, v) }
