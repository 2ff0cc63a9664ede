package fair

import "net/netip"

// Order is the eviction order of a bounded table: the oldest entry first, except that a client with
// more than half of the total size loses its own oldest. So a flood cannot push out other clients'
// entries.
//
// To stay O(1), it notices such a client only when that adds or grows an entry.
type Order[T any] struct {
	all         List[T]
	total       int
	clients     map[netip.Addr]*client[T]
	heavyHitter *client[T] // the last client that grew to more than half; Victim checks that it still has
	spares      Spares[client[T]]
}

type client[T any] struct {
	addr    netip.Addr
	entries List[T]
	used    int
}

// Place is the part of an Order that each entry embeds.
type Place[T any] struct {
	inAll, inClient Link[T]
	client          *client[T]
	used            int
}

// Add inserts an entry as the newest, with a size of one. addr identifies its client.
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

// Victim returns the entry to evict next, or nil.
func (o *Order[T]) Victim() *T {
	if o.heavyHitter != nil && 2*o.heavyHitter.used > o.total {
		return o.heavyHitter.entries.Front()
	}
	return o.Oldest()
}
