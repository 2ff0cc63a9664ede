package packet

import "math/bits"

// Pool recycles packets. It grows to the most that were ever in use at once,
// which the limits of the queues bound.
type Pool struct {
	size         int
	small, large *Packet // free ones
	// gso has the free packets larger than size, indexed by the log2 of their buffer's length.
	gso [18]*Packet
}

// smallSize holds a TCP ACK. A link with a long delay has very many in flight, and full-sized buffers
// would waste memory.
const smallSize = 128 - Headroom

// NewPool returns a pool of packets with room for up to size bytes.
func NewPool(size int) *Pool { return &Pool{size: size} }

// Grow makes room for up to size bytes in the packets to come.
func (pool *Pool) Grow(size int) {
	if size > pool.size {
		pool.size = size
		pool.large = nil
	}
}

// Holds reports whether the pool's packets have room for each segment of p.
func (pool *Pool) Holds(p *Packet) bool { return p.SegmentLen() <= pool.size }

func (pool *Pool) freeList(n int) (free **Packet, size int) {
	if n <= smallSize {
		return &pool.small, smallSize
	}
	if n <= pool.size {
		return &pool.large, pool.size
	}
	power := bits.Len(uint(n + Headroom - 1))
	return &pool.gso[power], 1<<power - Headroom
}

// Get returns a packet with room for n bytes, and undefined contents.
func (pool *Pool) Get(n int) *Packet {
	free, size := pool.freeList(n)
	p := *free
	if p == nil {
		p = New(size)
		p.pool = pool
	}
	*free = p.next
	p.next = nil
	return p
}

// Release hands the packet back to its pool, if it came from one.
func (p *Packet) Release() {
	if p.pool == nil {
		return
	}
	free, size := p.pool.freeList(len(p.buf) - Headroom)
	if size == len(p.buf)-Headroom { // otherwise the pool's size has grown, and the buffer is too small to keep
		p.next = *free
		*free = p
	}
}

// Clone returns a copy, from the same pool if p came from one.
func (p *Packet) Clone() *Packet {
	var clone *Packet
	if p.pool != nil {
		clone = p.pool.Get(len(p.data))
	} else {
		clone = New(len(p.data))
	}
	clone.copyFrom(p, len(p.data))
	return clone
}
