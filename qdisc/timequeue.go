package qdisc

import (
	"math"
	"time"

	"qrouter/packet"
)

const never = time.Duration(math.MaxInt64)

// timeQueue orders packets by their Stamp, and those with the same one by their arrival. Most packets come
// in order and go to a list. The others go to a binary heap, which is not container/heap's because that
// would allocate for each.
type timeQueue struct {
	list packet.List
	// latest is the Stamp at the list's end. No packet in the heap has a later one.
	latest   time.Duration
	heap     []heapEntry
	arrivals uint64
}

type heapEntry struct {
	stamp   time.Duration
	arrival uint64
	packet  *packet.Packet
}

func (e *heapEntry) before(other *heapEntry) bool {
	return e.stamp < other.stamp || e.stamp == other.stamp && e.arrival < other.arrival
}

func (q *timeQueue) push(p *packet.Packet) {
	if q.list.Front() == nil || p.Stamp >= q.latest {
		q.list.Push(p)
		q.latest = p.Stamp
		return
	}
	q.arrivals++
	q.heap = append(q.heap, heapEntry{p.Stamp, q.arrivals, p})
	for i := len(q.heap) - 1; i > 0 && q.heap[i].before(&q.heap[(i-1)/2]); i = (i - 1) / 2 {
		q.heap[i], q.heap[(i-1)/2] = q.heap[(i-1)/2], q.heap[i]
	}
}

// front returns the earliest packet, or nil.
func (q *timeQueue) front() *packet.Packet {
	p := q.list.Front()
	if len(q.heap) > 0 && q.heap[0].stamp < p.Stamp {
		return q.heap[0].packet
	}
	return p
}

// due returns the earliest Stamp, or never.
func (q *timeQueue) due() time.Duration {
	p := q.front()
	if p == nil {
		return never
	}
	return p.Stamp
}

// pop removes the earliest packet, or returns nil.
func (q *timeQueue) pop() *packet.Packet {
	p := q.front()
	if p == q.list.Front() {
		return q.list.Pop()
	}
	last := len(q.heap) - 1
	q.heap[0] = q.heap[last]
	q.heap = q.heap[:last]
	for parent, child := 0, 1; child < last; parent, child = child, 2*child+1 {
		if child+1 < last && q.heap[child+1].before(&q.heap[child]) {
			child++
		}
		if !q.heap[child].before(&q.heap[parent]) {
			break
		}
		q.heap[parent], q.heap[child] = q.heap[child], q.heap[parent]
	}
	return p
}
