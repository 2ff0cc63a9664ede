package fair

import "net/netip"

// Order keeps the entries of a full table in the order in which they make way:
// the oldest first, but a party that holds more than half gives up its own.
type Order[T any] struct {
	all     List[T]
	total   int
	parties map[netip.Addr]*party[T]
	hog     *party[T] // the last to have held more than half
	spares  Spares[party[T]]
}

type party[T any] struct {
	addr    netip.Addr
	entries List[T]
	held    int
}

// Place is an entry's part of an Order.
type Place[T any] struct {
	inAll, inParty Link[T]
	party          *party[T]
	held           int
}

// Add puts an entry last, with a size of one.
func (o *Order[T]) Add(place *Place[T], entry *T, addr netip.Addr) {
	if o.parties == nil {
		o.parties = map[netip.Addr]*party[T]{}
	}
	p := o.parties[addr]
	if p == nil {
		p = o.spares.Get()
		p.addr, o.parties[addr] = addr, p
	}
	*place = Place[T]{inAll: Link[T]{Owner: entry}, inParty: Link[T]{Owner: entry}, party: p}
	o.Renew(place)
	o.Grow(place)
}

// Grow adds one to an entry's size.
func (o *Order[T]) Grow(place *Place[T]) {
	place.held++
	place.party.held++
	if o.total++; 2*place.party.held > o.total {
		o.hog = place.party
	}
}

// Renew makes an entry the newest.
func (o *Order[T]) Renew(place *Place[T]) {
	o.all.PushBack(&place.inAll)
	place.party.entries.PushBack(&place.inParty)
}

// Remove takes an entry out.
func (o *Order[T]) Remove(place *Place[T]) {
	place.inAll.Leave()
	place.inParty.Leave()
	o.total -= place.held
	if place.party.held -= place.held; place.party.held == 0 {
		delete(o.parties, place.party.addr)
		o.spares.Put(place.party)
	}
}

// Oldest returns nil if there is no entry.
func (o *Order[T]) Oldest() *T { return o.all.Front() }

// Victim returns the entry that is next to make way, or nil.
func (o *Order[T]) Victim() *T {
	if o.hog != nil && 2*o.hog.held > o.total {
		return o.hog.entries.Front()
	}
	return o.Oldest()
}
