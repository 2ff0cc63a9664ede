package nat

import (
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"time"

	"qrouter/internal/structure/span"
	"qrouter/packet"
)

// key is a packet.Flow in whole words and without pointers, so that it is quick
// to hash and compare, and the garbage collector need not scan it.
type key struct {
	lan, remote span.Number
	rest        uint64 // the protocol, the LAN port and the remote port
}

func keyOf(f *packet.Flow) (k key) {
	k.set(f)
	return k
}

// set is keyOf for the per-packet path. Copying a struct whose fields were just written stalls the CPU.
func (k *key) set(f *packet.Flow) {
	k.lan = span.OfAddr(f.LAN.Addr())
	k.remote = span.OfAddr(f.Remote.Addr())
	k.rest = uint64(f.Proto)<<32 | uint64(f.LAN.Port())<<16 | uint64(f.Remote.Port())
}

func (e *Entry) flow() packet.Flow {
	k := &e.key
	return packet.Flow{
		LAN:    netip.AddrPortFrom(k.lan.Addr(), uint16(k.rest>>16)),
		Remote: netip.AddrPortFrom(k.remote.Addr(), uint16(k.rest)),
		Proto:  e.proto(),
	}
}

// ref is an entry's place in the store. 0 is none.
type ref uint32

// Entry is a flow's state. A pointer to one is valid until the table's next packet.
type Entry struct {
	key          key
	touched      time.Duration // when its timer was last restarted
	bytes        [packet.NumDirections]uint64
	opened       int32 // in seconds
	self, chain  ref
	older, newer ref
	tcp          tcpState
	rtt          rttState
	// activeIn and activeAs are when, and in which class, the flow last sent in each direction.
	activeIn   [packet.NumDirections]epoch
	address    addressRef
	wanPort    uint16 // 0 if not translated
	onAccount  bool
	activeAs   [packet.NumDirections]packet.Class
	timing     timing
	timer      timer
	dscp       packet.DSCP
	openedBy   packet.Direction
	pinned     bool // it keeps a WAN port that no mapping or forward leads to it by: that one is gone, or the host uses its port
	viaForward bool // its WAN port is a port forward's
	inContacts bool
	lookup     lookupState
	ofHost     bool // FromHost or ToHost opened it, so the filter has not admitted it to a LAN
	// emulated is the emulated delay within the current RTT sample, in ticks. It is here and not in rttState, where
	// padding would make each entry larger.
	emulated uint16
}

func (e *Entry) proto() packet.Proto { return packet.Proto(e.key.rest >> 32) }

func (e *Entry) hasSent() bool { return e.openedBy == packet.Upload || e.bytes[packet.Upload] > 0 }

func seconds(d time.Duration) int32 { return int32(d / time.Second) }

// DSCP returns the code point of the LAN host's latest packet, as it was sent.
// It is 0 for a nil entry.
func (e *Entry) DSCP() packet.DSCP {
	if e == nil {
		return 0
	}
	return e.dscp
}

const pageSize = 1024

// store is a chained hash table. Unlike a map it keeps each key once and never
// moves an entry, so entries can link to each other and growth causes no pause.
type store struct {
	seeds   [6]uint64 // secret, so that a sender cannot cause collisions
	buckets []ref
	// former are the buckets from before the limit was raised. Those from index moved on are not yet
	// rehashed.
	former []ref
	moved  int
	pages  []*[pageSize]Entry
	used   ref // the highest ever handed out
	free   ref
}

func newStore(limit int) store {
	s := store{buckets: make([]ref, 1<<bits.Len(uint(limit)))}
	for i := range s.seeds {
		s.seeds[i] = rand.Uint64()
	}
	return s
}

func (s *store) at(r ref) *Entry { return &s.pages[r/pageSize][r%pageSize] }

// bucket hashes as Go's maps do where the processor has no AES: by folding
// products. For a key of this size, that is a third of maphash's work.
func (s *store) bucket(k *key) *ref {
	mix := func(a, b uint64) uint64 {
		high, low := bits.Mul64(a, b)
		return high ^ low
	}
	lan := mix(k.lan.High^s.seeds[0], k.lan.Low^s.seeds[1])
	remote := mix(k.remote.High^s.seeds[2], k.remote.Low^s.seeds[3])
	hash := mix(lan^k.rest^s.seeds[4], remote^s.seeds[5])
	i := hash & uint64(len(s.former)-1)
	if s.former != nil && int(i) >= s.moved {
		return &s.former[i]
	}
	return &s.buckets[hash&uint64(len(s.buckets)-1)]
}

// makeRoomFor grows the buckets for a higher limit. The caller then calls rehash until former is nil.
func (s *store) makeRoomFor(limit int) {
	size := 1 << bits.Len(uint(limit))
	if size > len(s.buckets) {
		s.rehash(len(s.former))
		s.former = s.buckets
		s.moved = 0
		s.buckets = make([]ref, size)
	}
}

// rehash moves up to n of the former buckets.
func (s *store) rehash(n int) {
	end := min(s.moved+n, len(s.former))
	for s.moved < end {
		r := s.former[s.moved]
		s.moved++ // first, so that bucket returns the new place
		for r != 0 {
			e := s.at(r)
			r = e.chain
			bucket := s.bucket(&e.key)
			e.chain = *bucket
			*bucket = e.self
		}
	}
	if s.moved == len(s.former) {
		s.former = nil
		s.moved = 0
	}
}

func (s *store) find(f *packet.Flow) *Entry {
	var k key
	k.set(f)
	for r := *s.bucket(&k); r != 0; {
		e := s.at(r)
		if e.key.rest == k.rest && e.key.lan == k.lan && e.key.remote == k.remote {
			return e
		}
		r = e.chain
	}
	return nil
}

func (s *store) add(k key) *Entry {
	r := s.free
	if r != 0 {
		s.free = s.at(r).chain
	} else {
		s.used++
		r = s.used
		if int(r/pageSize) == len(s.pages) {
			s.pages = append(s.pages, new([pageSize]Entry))
		}
	}
	bucket := s.bucket(&k)
	e := s.at(r)
	*e = Entry{key: k, self: r, chain: *bucket}
	*bucket = r
	return e
}

func (s *store) remove(e *Entry) {
	link := s.bucket(&e.key)
	for *link != e.self {
		link = &s.at(*link).chain
	}
	*link = e.chain
	e.chain = s.free
	s.free = e.self
}
