package fair

import "net/netip"

// Order keeps the entries of a full table in the order in which they make way:
// the oldest first, but a party that holds more than half gives up its own.
type Order[T any] struct {
	all         List[T]
	total       int
	clients     map[netip.Addr]*client[T]
	heavyHitter *client[T] // the last to have held more than half
	spares      Spares[client[T]]
}

type client[T any] struct {
	addr    netip.Addr
	entries List[T]
	used    int
}

// Place is an entry's part of an Order.
type Place[T any] struct {
	inAll, inClient Link[T]
	client          *client[T]
	used            int
}

// Add puts an entry last, with a size of one.
func (o *Order[T]) Add(place *Place[T], entry *T, addr netip.Addr) {
	if o.clients == nil {
		o.clients = map[netip.Addr]*client[T]{}
	}
	p := o.clients[addr]
	if p == nil {
		p = o.spares.Get()
		p.addr = addr
		o.clients[addr] = p
	}
	*place = Place[T]{inAll: Link[T]{Owner: entry}, inClient: Link[T]{Owner: entry}, client: p}
	o.Renew(place)
	o.Grow(place)
}

// Grow adds one to an entry's size.
func (o *Order[T]) Grow(place *Place[T]) {
	place.used++
	place.client.used++
	o.total++
	if 2*place.client.used > o.total {
		o.heavyHitter = place.client
	}
}

// Renew makes an entry the newest.
func (o *Order[T]) Renew(place *Place[T]) {
	o.all.PushBack(&place.inAll)
	place.client.entries.PushBack(&place.inClient)
}

// Remove takes an entry out.
func (o *Order[T]) Remove(place *Place[T]) {
	place.inAll.Leave()
	place.inClient.Leave()
	o.total -= place.used
	place.client.used -= place.used
	if place.client.used == 0 {
		delete(o.clients, place.client.addr)
		o.spares.Put(place.client)
	}
}

// Oldest returns nil if there is no entry.
func (o *Order[T]) Oldest() *T { return o.all.Front() }

// Victim returns the entry that is next to make way, or nil.
func (o *Order[T]) Victim() *T {
	if o.heavyHitter != nil && 2*o.heavyHitter.used > o.total {
		return o.heavyHitter.entries.Front()
	}
	return o.Oldest()
}
