package queue

import (
	"math/bits"
	"net/netip"
	"time"

	"qrouter/internal/span"
	"qrouter/packet"
	"qrouter/qdisc"
)

// FQCoDel is the flow queue CoDel of RFC 8290, with one more level: it is fair
// between LAN hosts first, and between each host's flows second. The hosts are
// known exactly, since packets keep their LAN address through translation.
//
// On both levels a newcomer goes first, so sparse traffic hardly waits. Each
// flow has a CoDel of its own (codel.go).
type FQCoDel struct {
	Limit Limit
	// Target is the standing delay to accept, and at least a packet's time.
	// Interval is how long it may be exceeded: about the longest round trip.
	Target, Interval time.Duration
	// Quantum is the bytes of one turn.
	Quantum int
	ECN     bool
}

// A flow takes any of eight neighbouring slots, and shares one only if all are busy.
const flowSlots, slotWays = 4096, 8

// NewQueue implements qdisc.QueueConfig.
func (c FQCoDel) NewQueue(env qdisc.Env) qdisc.Queue {
	return &fqCoDel{fifo: fifo{Env: env, limit: c.Limit}, FQCoDel: c, seed: env.Rand.Uint64(), hostByAddr: map[netip.Addr]*hostQueue{}}
}

type fqCoDel struct {
	fifo // for its limit and its counts; the packets are in slots
	FQCoDel
	seed       uint64
	slots      []flowQueue
	hosts      rota[*hostQueue]
	hostByAddr map[netip.Addr]*hostQueue // those in the rota, of which each has a slot
	spareHosts []*hostQueue
}

type hostQueue struct {
	turn  turn[*hostQueue]
	addr  netip.Addr
	bytes int
	flows rota[*flowQueue]
}

type flowQueue struct {
	turn    turn[*flowQueue]
	hash    uint64
	host    *hostQueue // nil unless it is in that host's rota
	packets packet.List
	bytes   int
	codel   codel
}

func (q *fqCoDel) hash(f *packet.Flow) uint64 {
	lan, remote := span.OfAddr(f.LAN.Addr()), span.OfAddr(f.Remote.Addr())
	h := q.seed
	for _, word := range [...]uint64{
		lan.High, lan.Low, remote.High, remote.Low,
		uint64(f.LAN.Port())<<24 | uint64(f.Remote.Port())<<8 | uint64(f.Proto),
	} {
		high, low := bits.Mul64(h^word, 0x9e3779b97f4a7c15)
		h = high ^ low
	}
	return h
}

func (q *fqCoDel) slotOf(f *packet.Flow) *flowQueue {
	if q.slots == nil {
		q.slots = make([]flowQueue, flowSlots)
	}
	hash := q.hash(f)
	var vacant *flowQueue
	for way := range uint64(slotWays) {
		slot := &q.slots[(hash+way)%flowSlots]
		if slot.hash == hash {
			return slot
		}
		if slot.host == nil && vacant == nil {
			vacant = slot
		}
	}
	if vacant == nil {
		return &q.slots[hash%flowSlots]
	}
	*vacant = flowQueue{hash: hash}
	return vacant
}

func (q *fqCoDel) hostOf(addr netip.Addr) *hostQueue {
	host := q.hostByAddr[addr]
	if host == nil {
		if last := len(q.spareHosts) - 1; last >= 0 {
			host, q.spareHosts = q.spareHosts[last], q.spareHosts[:last]
		} else {
			host = new(hostQueue)
		}
		host.addr, q.hostByAddr[addr] = addr, host
		q.hosts.join(&host.turn, host, q.Quantum)
	}
	return host
}

func (q *fqCoDel) Enqueue(p *packet.Packet, now time.Duration) {
	for !q.hasRoom(p) {
		q.trimLongest(now)
	}
	flow := q.slotOf(&p.Flow)
	if flow.host == nil {
		flow.host = q.hostOf(p.Flow.LAN.Addr())
		flow.host.flows.join(&flow.turn, flow, q.Quantum)
	}
	flow.packets.Push(p)
	flow.bytes += p.Size()
	flow.host.bytes += p.Size()
	q.held.add(p)
}

// trimLongest drops up to half of the longest flow of the host that holds most,
// as the search is too dear to make for each packet (RFC 8290, section 4.1).
func (q *fqCoDel) trimLongest(now time.Duration) {
	host := q.hosts.largest(func(h *hostQueue) int { return h.bytes })
	flow := host.flows.largest(func(f *flowQueue) int { return f.bytes })
	const mostAtOnce = 64
	for n, half := 0, flow.bytes/2; n < mostAtOnce && flow.bytes > half; n++ {
		q.Recorder.Dropped(q.pop(flow, now), packet.Overflow)
	}
}

func (q *fqCoDel) pop(flow *flowQueue, now time.Duration) *packet.Packet {
	p := flow.packets.Pop()
	if p != nil {
		flow.bytes -= p.Size()
		flow.host.bytes -= p.Size()
		q.held.remove(p, now)
	}
	return p
}

func (q *fqCoDel) Dequeue(now time.Duration) *packet.Packet {
	for host := q.hosts.next(q.Quantum); host != nil; host = q.hosts.next(q.Quantum) {
		if p := q.dequeueHost(host.owner, now); p != nil {
			host.credit -= p.Size()
			return p
		}
		if q.hosts.pass() {
			delete(q.hostByAddr, host.owner.addr)
			q.spareHosts = append(q.spareHosts, host.owner)
		}
	}
	return nil
}

func (q *fqCoDel) dequeueHost(host *hostQueue, now time.Duration) *packet.Packet {
	for flow := host.flows.next(q.Quantum); flow != nil; flow = host.flows.next(q.Quantum) {
		if p := q.dequeueFlow(flow.owner, now); p != nil {
			flow.credit -= p.Size()
			return p
		}
		if host.flows.pass() {
			flow.owner.host = nil
		}
	}
	return nil
}

func (q *fqCoDel) dequeueFlow(flow *flowQueue, now time.Duration) *packet.Packet {
	for p := q.pop(flow, now); p != nil; p = q.pop(flow, now) {
		// The last packet of the whole queue is no standing queue, however long it waited.
		late := now-p.Stamp >= q.Target && q.held.bytes > q.Quantum
		switch {
		case !flow.codel.signals(late, q.Interval, now):
			return p
		case q.ECN && p.MarkCongestion():
			q.Recorder.Congested(p)
			return p
		}
		q.Recorder.Dropped(p, packet.Early)
	}
	flow.codel.signals(false, q.Interval, now)
	return nil
}
