package packet

import "iter"

// List is a first-in, first-out chain of packets that needs no memory of its
// own. A packet is in one list at most.
type List struct{ head, tail *Packet }

// Push adds p at the back.
func (l *List) Push(p *Packet) {
	if l.head == nil {
		l.head = p
	} else {
		l.tail.next = p
	}
	l.tail = p
}

// Front returns the packet at the front, or nil.
func (l *List) Front() *Packet { return l.head }

// Pop removes the packet at the front. It returns nil if there is none.
func (l *List) Pop() *Packet {
	p := l.head
	if p != nil {
		l.head = p.next
		p.next = nil
	}
	return p
}

// All visits the packets from the front. The list must not change meanwhile.
func (l *List) All() iter.Seq[*Packet] {
	return func(yield func(*Packet) bool) {
		for p := l.head; p != nil && yield(p); {
			p = p.next
		}
	}
}

// Remove takes out a packet that is in the list.
func (l *List) Remove(p *Packet) {
	var before *Packet
	link := &l.head
	for *link != p {
		before = *link
		link = &(*link).next
	}
	*link = p.next
	p.next = nil
	if l.tail == p {
		l.tail = before
	}
}
