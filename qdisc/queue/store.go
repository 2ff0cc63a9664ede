package queue

import (
	"math/bits"
	"net/netip"

	"qrouter/internal/structure/fair"
	"qrouter/internal/structure/span"
	"qrouter/packet"
	"qrouter/qdisc"
)

// store holds the packets of an isolated queue, and decides on no drop.
//
// It serves hosts in turn, and each host's flows in turn, newcomers first on
// both levels (rota.go). A new flow need not even wait for its host's turn, but
// may borrow from it.
//
// For whoever does decide, it knows the victim: the flow of the highest rank,
// and among equals the longest flow of the longest host (ranking.go).
// A packet costs the logarithm of their numbers.
//
// Flows never share a queue. The queue's limit bounds those that hold packets,
// and maxIdleFlows the rest.
type store struct {
	isolation qdisc.Isolation
	quantum   int
	seed      uint64
	shares    qdisc.Shares
	// minLoad is what a packet counts as, however short: its part of the limit on their number.
	minLoad int64
	// A flow has a rank only while it holds more packets than this.
	unrankedUpTo int

	// single is the only packet, while there is no second: a calm link needs none of the rest.
	single     *packet.Packet
	singleRank rank
	packets    int
	load       int64
	arrivals   uint64

	drr           drr[hostQueue]
	priorityHosts fair.List[hostQueue] // those with a new flow
	heap          dropHeap[hostQueue]
	hosts         map[netip.Addr]*hostQueue
	flows         map[uint64]*flowQueue
	latest        *flowQueue
	idle          fair.List[flowQueue]
	idleFlows     int

	spareHosts fair.Spares[hostQueue]
	spareItems fair.Spares[item]
}

// maxIdleFlows is how many empty flows keep their turn and their CoDel.
const maxIdleFlows = 1024

// rank is how readily a packet is given up. Those of rank 0 go last.
type rank float64

type hostQueue struct {
	entry         drrEntry[hostQueue]
	position      heapEntry[hostQueue]
	priorityHosts fair.Link[hostQueue]
	addr          netip.Addr
	flowCount     int // flows, idle ones too
	// By its weight it gets a longer turn, and its load counts for less.
	weight  float64
	quantum int
	perByte int64
	drr     drr[flowQueue]
	heap    dropHeap[flowQueue]
}

type flowQueue struct {
	entry    drrEntry[flowQueue]
	position heapEntry[flowQueue]
	idle     fair.Link[flowQueue]
	hash     uint64
	host     *hostQueue
	// The packets of rank 0 are kept apart, so that the oldest of the others is at hand.
	unranked, ranked items
	rank             rank // of the latest ranked packet
	packets          int
	codel            codel
}

type item struct {
	*packet.Packet
	arrival uint64
	marked  bool
	next    *item
}

type items struct{ first, last *item }

func (l *items) push(it *item) {
	if l.first == nil {
		l.first = it
	} else {
		l.last.next = it
	}
	l.last = it
}

func newStore(isolation qdisc.Isolation, quantum int, seed uint64) *store {
	return &store{
		isolation: isolation,
		quantum:   quantum,
		seed:      seed,
		hosts:     map[netip.Addr]*hostQueue{},
		flows:     map[uint64]*flowQueue{},
	}
}

func (s *store) push(p *packet.Packet, r rank) {
	s.packets++
	if s.packets == 1 {
		s.single = p
		s.singleRank = r
		return
	}
	if s.single != nil {
		s.insert(s.single, s.singleRank)
		s.single = nil
	}
	s.insert(p, r)
}

func (s *store) insert(p *packet.Packet, r rank) *item {
	f := s.flowOf(p)
	h := f.host
	s.drr.add(&h.entry, h, h.quantum)
	h.drr.add(&f.entry, f, s.quantum)
	if f.idle.List() != nil {
		f.idle.Leave()
		s.idleFlows--
		h.drr.wake(&f.entry)
	}
	if h.drr.hasPriority(&f.entry) && h.priorityHosts.List() == nil {
		s.priorityHosts.PushBack(&h.priorityHosts)
	}

	list := &f.unranked
	it := s.spareItems.Get()
	if r != 0 {
		list = &f.ranked
		f.rank = r
	}
	s.arrivals++
	*it = item{Packet: p, arrival: s.arrivals}
	list.push(it)
	f.packets++
	s.addLoad(f, s.loadOf(p))
	return it
}

func (s *store) loadOf(p *packet.Packet) int64 { return max(int64(p.Size()), s.minLoad) }

func (s *store) addLoad(f *flowQueue, change int64) {
	h := f.host
	s.load += change
	f.position.load += change
	f.position.rank = 0
	if f.ranked.first != nil && f.packets > s.unrankedUpTo {
		f.position.rank = f.rank
	}
	h.heap.update(&f.position)
	h.position.load += change * h.perByte
	if h.position.load > 0 {
		h.position.rank = h.heap[0].rank
	}
	s.heap.update(&h.position)
}

// hash is secret, and long enough to stand for the flow.
func (s *store) hash(f *packet.Flow) uint64 {
	if s.isolation == qdisc.NoIsolation {
		return 0
	}
	mix := func(h, word uint64) uint64 {
		high, low := bits.Mul64(h^word, 0x9e3779b97f4a7c15)
		return high ^ low
	}
	lan := span.OfAddr(f.LAN.Addr())
	remote := span.OfAddr(f.Remote.Addr())
	h := mix(mix(mix(mix(s.seed, lan.High), lan.Low), remote.High), remote.Low)
	return mix(h, uint64(f.LAN.Port())<<24|uint64(f.Remote.Port())<<8|uint64(f.Proto))
}

func (s *store) flowOf(p *packet.Packet) *flowQueue {
	hash := s.hash(&p.Flow)
	if s.latest != nil && s.latest.hash == hash {
		return s.latest
	}
	f := s.flows[hash]
	if f == nil {
		f = s.allocFlow()
		*f = flowQueue{hash: hash, host: s.hostOf(p.Host())}
		f.idle.Owner = f
		f.position.member = f
		f.host.flowCount++
		s.flows[hash] = f
	}
	s.latest = f
	return f
}

func (s *store) hostOf(addr netip.Addr) *hostQueue {
	if s.isolation != qdisc.ByHosts {
		addr = netip.Addr{}
	}
	addr, weight := s.shares.Client(addr)
	h := s.hosts[addr]
	if h == nil {
		h = s.spareHosts.Get()
		h.addr, h.position.member, h.priorityHosts.Owner, s.hosts[addr] = addr, h, h, h
		h.weight = weight
		h.quantum = s.quantumFor(weight)
		h.perByte = int64(1000 / weight)
	}
	return h
}

func (s *store) quantumFor(weight float64) int { return max(int(weight*float64(s.quantum)), 1) }

func (s *store) allocFlow() *flowQueue {
	if s.idleFlows < maxIdleFlows {
		return new(flowQueue)
	}
	f := s.idle.Front()
	f.idle.Leave()
	f.entry.Leave()
	f.entry.early.Leave()
	s.idleFlows--
	delete(s.flows, f.hash)
	f.host.flowCount--
	if f.host.flowCount == 0 {
		s.removeHost(f.host)
	}
	return f
}

func (s *store) removeHost(h *hostQueue) {
	h.entry.Leave()
	h.priorityHosts.Leave()
	delete(s.hosts, h.addr)
	if cap(h.heap) > 64 { // or every spare host could come to keep a flood's worth
		h.heap = nil
	}
	s.spareHosts.Put(h)
}

// holdsOthers reports whether any packet is not that host's. It is for ByHosts.
func (s *store) holdsOthers(host netip.Addr) bool {
	host, _ = s.shares.Client(host)
	if s.single != nil {
		holder, _ := s.shares.Client(s.single.Host())
		return holder != host
	}
	return len(s.heap) > 1 || len(s.heap) == 1 && s.heap[0].member.addr != host
}

// next takes out the packet whose turn it is, and returns its flow unless it was
// the only one. If deferred is valid, that host goes only if no other can.
func (s *store) next(deferred netip.Addr) (*packet.Packet, *flowQueue) {
	p := s.single
	if p != nil || s.packets == 0 {
		s.single = nil
		s.packets = 0
		return p, nil
	}
	if deferred.IsValid() && s.holdsOthers(deferred) {
		deferred, _ = s.shares.Client(deferred)
		h := s.hosts[deferred]
		if h != nil && h.entry.List() != nil {
			defer h.entry.List().PushFront(&h.entry.Link)
			h.entry.Leave()
		}
	}
	f := s.nextFlow()
	list := &f.unranked
	if list.first == nil || f.ranked.first != nil && f.ranked.first.arrival < list.first.arrival {
		list = &f.ranked
	}
	return s.pop(f, list), f
}

func (s *store) nextFlow() *flowQueue {
	for h := s.priorityHosts.Front(); h != nil; h = s.priorityHosts.Front() {
		if h.entry.List() != nil && h.entry.deficit > -s.quantum {
			f := h.nextFlow()
			if f != nil && h.drr.hasPriority(&f.entry) {
				return f
			}
		}
		h.priorityHosts.Leave()
	}
	for {
		t := s.drr.next()
		f := t.member.nextFlow()
		if f != nil {
			return f
		}
		s.drr.skip(t)
	}
}

func (h *hostQueue) nextFlow() *flowQueue {
	for t := h.drr.next(); t != nil; t = h.drr.next() {
		if t.member.packets > 0 {
			return t.member
		}
		t.member.codel.reset()
		h.drr.skip(t)
	}
	return nil
}

// charge is for a packet from next that goes onto the link.
func (s *store) charge(f *flowQueue, p *packet.Packet) {
	if f != nil {
		f.entry.deficit -= p.Size()
		f.host.entry.deficit -= p.Size()
	}
}

// victim returns the flow to lose a packet. The store must hold two or more.
func (s *store) victim() *flowQueue { return s.heap[0].member.heap[0].member }

// dropList returns the list whose first packet the flow would lose.
func (f *flowQueue) dropList() *items {
	if f.ranked.first != nil {
		return &f.ranked
	}
	return &f.unranked
}

func (s *store) pop(f *flowQueue, list *items) *packet.Packet {
	it := list.first
	list.first = it.next
	s.spareItems.Put(it)
	s.packets--
	f.packets--
	if f.packets == 0 {
		s.idle.PushBack(&f.idle)
		s.idleFlows++
	}
	s.addLoad(f, -s.loadOf(it.Packet))
	return it.Packet
}
