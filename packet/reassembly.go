package packet

import (
	"cmp"
	"math"
	"net/netip"
	"time"

	"qrouter/internal/structure/fair"
)

const (
	// maxDatagrams is how many can be unfinished at once.
	maxDatagrams = 1024
	// maxFragments allows the largest datagram over links of 280 bytes and up.
	maxFragments = 256
)

// ReassemblyLimits bound what a Reassembler holds: 30 s and 4 MiB unless given.
type ReassemblyLimits struct {
	Timeout time.Duration
	// Bytes counts a whole buffer for each fragment.
	Bytes int
}

// Reassembler collects fragments that arrive in any order. At a limit it gives
// up the oldest datagram, of the sender that holds more than half if there is
// one, so that fragments which never complete stop no others.
type Reassembler struct {
	limits ReassemblyLimits
	pool   *Pool
	drops  *Drops

	index          map[datagramKey]*datagram
	order          fair.Order[datagram]
	spares         fair.Spares[datagram]
	held, absorbed uint64
}

type datagramKey struct {
	src, dst netip.Addr
	id       uint32
	proto    Proto
}

type datagram struct {
	key              datagramKey
	first            *Packet // the fragments, by offset
	fragments, bytes int
	length           int // of the whole payload; 0 until the last fragment has come
	expires          time.Duration
	place            fair.Place[datagram]
}

// NewReassembler keeps fragments in the pool's packets, and counts in drops those that
// it gives up. Without a pool it takes fragments of up to 1500 bytes.
func NewReassembler(limits ReassemblyLimits, pool *Pool, drops *Drops) *Reassembler {
	r := &Reassembler{pool: cmp.Or(pool, NewPool(1500)), drops: cmp.Or(drops, new(Drops)), index: map[datagramKey]*datagram{}}
	r.SetLimits(limits)
	return r
}

// SetLimits applies to the fragments to come.
func (r *Reassembler) SetLimits(limits ReassemblyLimits) {
	r.limits = ReassemblyLimits{Timeout: cmp.Or(limits.Timeout, 30*time.Second), Bytes: cmp.Or(limits.Bytes, 4<<20)}
}

// Counts returns the number of fragments that are waiting, and the number by which reassembly has
// reduced the packet count: n − 1 for a datagram of n fragments.
func (r *Reassembler) Counts() (held, absorbed uint64) { return r.held, r.absorbed }

// Add takes a copy of the fragment in p. If that completes a datagram, it
// reports true, and p, which needs room for MaxLen bytes, holds the datagram.
func (r *Reassembler) Add(p *Packet, now time.Duration) bool {
	r.Expire(now)
	offset, more := p.fragmentOffset()
	size := len(p.fragmentPayload())
	switch {
	case size == 0, more && size%fragmentUnit != 0:
		r.drops[Malformed]++
		return false
	case !r.pool.Holds(p):
		r.drops[TooBig]++
		return false
	}
	for r.held > 0 && int(r.held+1)*r.pool.size > r.limits.Bytes {
		r.abandon(r.order.Victim())
	}

	d := r.datagramOf(p, now)
	link, cause := d.findPlace(offset, offset+size, more)
	if cause != Accepted {
		r.drops[cause]++
		if cause == Malformed {
			r.drops[cause] += r.clear(d) // RFC 5722
		}
		return false
	}
	kept := r.pool.Get(len(p.data))
	kept.copyFrom(p, len(p.data))
	kept.next = *link
	*link = kept
	d.fragments++
	if d.fragments > 1 {
		r.order.Grow(&d.place)
	}
	r.held++
	d.bytes += size
	if !more {
		d.length = offset + size
	}
	if d.bytes != d.length {
		return false
	}

	cause = d.assemble(p)
	n := r.clear(d)
	if cause != Accepted {
		r.drops[cause] += n
	} else {
		r.absorbed += n - 1
	}
	return cause == Accepted
}

// Expire gives up the datagrams whose time is up, and returns when the next one's will be.
func (r *Reassembler) Expire(now time.Duration) (next time.Duration) {
	for d := r.order.Oldest(); d != nil; d = r.order.Oldest() {
		if d.expires > now {
			return d.expires
		}
		r.abandon(d)
	}
	return math.MaxInt64
}

func (r *Reassembler) abandon(d *datagram) { r.drops[Reassembly] += r.clear(d) }

func (r *Reassembler) datagramOf(p *Packet, now time.Duration) *datagram {
	key := datagramKey{src: p.Src().Addr(), dst: p.Dst().Addr()}
	if p.isIPv6 {
		key.id = p.ipv6Fragment().ID()
	} else {
		key.id = uint32(p.ipv4().ID())
		key.proto = p.proto
	}
	if d, ok := r.index[key]; ok {
		return d
	}
	if len(r.index) == maxDatagrams {
		r.abandon(r.order.Victim())
	}
	d := r.spares.Get()
	*d = datagram{key: key, expires: now + r.limits.Timeout}
	r.order.Add(&d.place, d, key.src)
	r.index[key] = d
	return d
}

// clear ends a datagram and returns how many fragments it had.
func (r *Reassembler) clear(d *datagram) uint64 {
	n := uint64(d.fragments)
	for d.first != nil {
		p := d.first
		d.first = p.next
		p.Release()
	}
	delete(r.index, d.key)
	r.order.Remove(&d.place)
	r.spares.Put(d)
	r.held -= n
	return n
}

// findPlace returns the link at which the bytes from start to end belong.
func (d *datagram) findPlace(start, end int, more bool) (**Packet, Cause) {
	link := &d.first
	for ; *link != nil; link = &(*link).next {
		otherStart, _ := (*link).fragmentOffset()
		otherEnd := otherStart + len((*link).fragmentPayload())
		if otherStart == start && otherEnd == end {
			return nil, Reassembly // a duplicate
		}
		if otherStart >= end {
			break
		}
		if otherEnd > start {
			return nil, Malformed
		}
	}
	if d.length != 0 && end > d.length || !more && *link != nil || d.fragments == maxFragments {
		return nil, Malformed
	}
	return link, Accepted
}

// assemble writes the datagram into p. An IPv6 one keeps its fragment header,
// which it needs again on the way out.
func (d *datagram) assemble(p *Packet) Cause {
	longest := math.MaxUint16
	if d.first.isIPv6 {
		longest = MaxLen
	}
	if d.first.fragmentHeaderLen()+d.length > longest {
		return Malformed
	}
	p.copyFrom(d.first, d.first.fragmentHeaderLen())
	largest := 0
	for fragment := d.first; fragment != nil; fragment = fragment.next {
		p.data = append(p.data, fragment.fragmentPayload()...)
		largest = max(largest, len(fragment.data))
		if fragment.trafficClass()&ecnBits == ecnBits {
			p.MarkCongestion() // RFC 3168, section 5.3
		}
	}
	p.setFragmentOffset(0, false)
	p.writeLength()
	cause := p.Parse(len(p.data), Offload{})
	p.fragmentLen = largest
	return cause
}
