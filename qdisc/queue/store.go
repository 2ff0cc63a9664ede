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
	// leastLoad is what a packet counts as, however short: its part of the limit on their number.
	leastLoad int64
	// A flow has a rank only while it holds more packets than this.
	unrankedUpTo int

	// lone is the only packet, while there is no second: a calm link needs none of the rest.
	lone     *packet.Packet
	loneRank rank
	packets  int
	load     int64
	arrivals uint64

	turns     rota[hostQueue]
	express   fair.List[hostQueue] // those with a new flow
	ranking   ranking[hostQueue]
	hosts     map[netip.Addr]*hostQueue
	flows     map[uint64]*flowQueue
	latest    *flowQueue
	idle      fair.List[flowQueue]
	idleFlows int

	spareHosts fair.Spares[hostQueue]
	spareItems fair.Spares[item]
}

// maxIdleFlows is how many empty flows keep their turn and their CoDel.
const maxIdleFlows = 1024

// rank is how readily a packet is given up. Those of rank 0 go last.
type rank float64

type hostQueue struct {
	turn     turn[hostQueue]
	standing standing[hostQueue]
	express  fair.Link[hostQueue]
	addr     netip.Addr
	known    int // flows, idle ones too
	// By its weight it gets a longer turn, and its load counts for less.
	weight  float64
	quantum int
	perByte int64
	turns   rota[flowQueue]
	ranking ranking[flowQueue]
}

type flowQueue struct {
	turn     turn[flowQueue]
	standing standing[flowQueue]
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
	if s.packets++; s.packets == 1 {
		s.lone, s.loneRank = p, r
		return
	}
	if s.lone != nil {
		s.file(s.lone, s.loneRank)
		s.lone = nil
	}
	s.file(p, r)
}

func (s *store) file(p *packet.Packet, r rank) *item {
	f := s.flowOf(p)
	h := f.host
	s.turns.join(&h.turn, h, h.quantum)
	h.turns.join(&f.turn, f, s.quantum)
	if f.idle.List() != nil {
		f.idle.Leave()
		s.idleFlows--
		h.turns.wake(&f.turn)
	}
	if h.turns.ahead(&f.turn) && h.express.List() == nil {
		s.express.PushBack(&h.express)
	}

	list, it := &f.unranked, s.spareItems.Get()
	if r != 0 {
		list, f.rank = &f.ranked, r
	}
	s.arrivals++
	*it = item{Packet: p, arrival: s.arrivals}
	list.push(it)
	f.packets++
	s.weigh(f, s.loadOf(p))
	return it
}

func (s *store) loadOf(p *packet.Packet) int64 { return max(int64(p.Size()), s.leastLoad) }

func (s *store) weigh(f *flowQueue, change int64) {
	h := f.host
	s.load += change
	f.standing.load += change
	if f.standing.rank = 0; f.ranked.first != nil && f.packets > s.unrankedUpTo {
		f.standing.rank = f.rank
	}
	h.ranking.update(&f.standing)
	if h.standing.load += change * h.perByte; h.standing.load > 0 {
		h.standing.rank = h.ranking[0].rank
	}
	s.ranking.update(&h.standing)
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
	lan, remote := span.OfAddr(f.LAN.Addr()), span.OfAddr(f.Remote.Addr())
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
		f = s.vacantFlow()
		*f = flowQueue{hash: hash, host: s.hostOf(p.Host())}
		f.idle.Owner, f.standing.member = f, f
		f.host.known++
		s.flows[hash] = f
	}
	s.latest = f
	return f
}

func (s *store) hostOf(addr netip.Addr) *hostQueue {
	if s.isolation != qdisc.ByHosts {
		addr = netip.Addr{}
	}
	addr, weight := s.shares.Party(addr)
	h := s.hosts[addr]
	if h == nil {
		h = s.spareHosts.Get()
		h.addr, h.standing.member, h.express.Owner, s.hosts[addr] = addr, h, h, h
		h.weight = weight
		h.quantum = s.quantumFor(weight)
		h.perByte = int64(1000 / weight)
	}
	return h
}

func (s *store) quantumFor(weight float64) int { return max(int(weight*float64(s.quantum)), 1) }

func (s *store) vacantFlow() *flowQueue {
	if s.idleFlows < maxIdleFlows {
		return new(flowQueue)
	}
	f := s.idle.Front()
	f.idle.Leave()
	f.turn.Leave()
	f.turn.early.Leave()
	s.idleFlows--
	delete(s.flows, f.hash)
	if f.host.known--; f.host.known == 0 {
		s.forget(f.host)
	}
	return f
}

func (s *store) forget(h *hostQueue) {
	h.turn.Leave()
	h.express.Leave()
	delete(s.hosts, h.addr)
	if cap(h.ranking) > 64 { // or every spare host could come to keep a flood's worth
		h.ranking = nil
	}
	s.spareHosts.Put(h)
}

// holdsOthers reports whether any packet is not that host's. It is for ByHosts.
func (s *store) holdsOthers(host netip.Addr) bool {
	if host, _ = s.shares.Party(host); s.lone != nil {
		holder, _ := s.shares.Party(s.lone.Host())
		return holder != host
	}
	return len(s.ranking) > 1 || len(s.ranking) == 1 && s.ranking[0].member.addr != host
}

// next takes out the packet whose turn it is, and returns its flow unless it was
// the only one. If deferred is valid, that host goes only if no other can.
func (s *store) next(deferred netip.Addr) (*packet.Packet, *flowQueue) {
	if p := s.lone; p != nil || s.packets == 0 {
		s.lone, s.packets = nil, 0
		return p, nil
	}
	if deferred.IsValid() && s.holdsOthers(deferred) {
		deferred, _ = s.shares.Party(deferred)
		if h := s.hosts[deferred]; h != nil && h.turn.List() != nil {
			defer h.turn.List().PushFront(&h.turn.Link)
			h.turn.Leave()
		}
	}
	f := s.whoseTurn()
	list := &f.unranked
	if list.first == nil || f.ranked.first != nil && f.ranked.first.arrival < list.first.arrival {
		list = &f.ranked
	}
	return s.pop(f, list), f
}

func (s *store) whoseTurn() *flowQueue {
	for h := s.express.Front(); h != nil; h = s.express.Front() {
		if h.turn.List() != nil && h.turn.credit > -s.quantum {
			if f := h.whoseTurn(); f != nil && h.turns.ahead(&f.turn) {
				return f
			}
		}
		h.express.Leave()
	}
	for {
		t := s.turns.next()
		if f := t.member.whoseTurn(); f != nil {
			return f
		}
		s.turns.pass(t)
	}
}

func (h *hostQueue) whoseTurn() *flowQueue {
	for t := h.turns.next(); t != nil; t = h.turns.next() {
		if t.member.packets > 0 {
			return t.member
		}
		t.member.codel.calm()
		h.turns.pass(t)
	}
	return nil
}

// charge is for a packet from next that goes onto the link.
func (s *store) charge(f *flowQueue, p *packet.Packet) {
	if f != nil {
		f.turn.credit -= p.Size()
		f.host.turn.credit -= p.Size()
	}
}

// victim returns the flow to lose a packet. The store must hold two or more.
func (s *store) victim() *flowQueue { return s.ranking[0].member.ranking[0].member }

// expendable returns the list whose first packet the flow would lose.
func (f *flowQueue) expendable() *items {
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
	if f.packets--; f.packets == 0 {
		s.idle.PushBack(&f.idle)
		s.idleFlows++
	}
	s.weigh(f, -s.loadOf(it.Packet))
	return it.Packet
}
