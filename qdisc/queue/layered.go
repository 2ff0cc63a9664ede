package queue

import (
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/internal/lru"
)

// Layered serves video that is sent in layers, after Hwang, Ku and Kim, "An
// Efficient Distribution Algorithm Using Shared Bandwidth Fairness".
//
// It is one FIFO. When that is full, a packet of the highest layer present is
// pushed out, which keeps all sessions at one layer: the paper's baseline, LVMPD.
//
// With Shed, a session's top layer is dropped outright once its receivers report
// a loss of Threshold or more, and the other sessions get what it frees. In the
// paper the sender hears the reports. Here the queue overhears them as RTCP
// (layered_feedback.go), so senders need no change. The base layer is never shed.
type Layered struct {
	Limit     Limit
	Shed      bool
	Threshold float64
	// HoldOff is how long a shed layer waits to be tried again.
	HoldOff time.Duration
}

// NewQueue implements qdisc.QueueConfig.
func (c Layered) NewQueue(env qdisc.Env) qdisc.Queue {
	return &layered{
		buffer: newBuffer(c.Limit, env), Layered: c,
		sessions: map[uint16]*session{}, streams: lru.New[streamKey, stream](maxStreams),
	}
}

type layered struct {
	buffer // for its limit and its counts; the packets are in layers
	Layered
	layers   [packet.MaxLayers]packet.List
	arrivals time.Duration // the latest Stamp; each is unique, which orders packets that arrive at the same instant
	sessions map[uint16]*session
	streams  *lru.Table[streamKey, stream]
}

// session is the state of one video. The rules bound their number.
type session struct {
	open    uint8 // how many layers pass
	changed time.Duration
	// watched is until when each layer counts as having receivers.
	watched [packet.MaxLayers]time.Duration
}

func (q *layered) session(id uint16, now time.Duration) *session {
	s := q.sessions[id]
	if s == nil {
		s = &session{open: packet.MaxLayers}
		q.sessions[id] = s
	}
	if s.open < packet.MaxLayers && now-s.changed >= q.HoldOff {
		s.open++
		s.changed = now
	}
	return s
}

// shed closes a layer and those above it, if the loss calls for that.
func (q *layered) shed(s *session, layer uint8, loss float64, now time.Duration) {
	if loss >= q.Threshold && layer > 0 && layer <= s.open {
		s.open = layer
		s.changed = now
	}
}

// Reconfigure implements qdisc.ReconfigurableQueue.
func (q *layered) Reconfigure(cfg qdisc.QueueConfig, env qdisc.Env, now time.Duration) bool {
	c, ok := cfg.(Layered)
	if !ok {
		return false
	}
	q.Layered = c
	q.setLimit(c.Limit, env)
	for top := packet.MaxLayers - 1; top >= 0; top-- {
		for q.exceedsLimit() && q.held.packets > 1 && q.layers[top].Front() != nil {
			victim := q.layers[top].Pop()
			q.left(victim, now)
			q.drop(victim, packet.Overflow, now)
		}
	}
	return true
}

func (q *layered) Enqueue(p *packet.Packet, now time.Duration) {
	if q.Shed && p.Layer.Session != 0 {
		q.noteMedia(p, false, now)
		s := q.session(p.Layer.Session, now)
		q.shed(s, p.Layer.Index, float64(p.Layer.Loss), now)
		if p.Layer.Index >= s.open {
			q.drop(p, packet.Shed, now)
			return
		}
	}
	for top := uint8(packet.MaxLayers - 1); !q.hasRoom(p); {
		if top <= p.Layer.Index {
			q.drop(p, packet.Overflow, now)
			return
		}
		victim := q.layers[top].Pop()
		if victim != nil {
			q.left(victim, now)
			q.drop(victim, packet.Overflow, now)
		} else {
			top--
		}
	}
	q.arrivals = max(q.arrivals+1, now)
	p.Stamp = q.arrivals
	q.layers[p.Layer.Index].Push(p)
	q.entered(p)
}

func (q *layered) drop(p *packet.Packet, cause packet.Cause, now time.Duration) {
	if q.Shed && p.Layer.Session != 0 {
		q.noteMedia(p, true, now)
	}
	q.Recorder.Dropped(p, cause)
}

func (q *layered) Dequeue(now time.Duration) *packet.Packet {
	var oldest *packet.List
	for i := range q.layers {
		front := q.layers[i].Front()
		if front != nil && (oldest == nil || front.Stamp < oldest.Front().Stamp) {
			oldest = &q.layers[i]
		}
	}
	if oldest == nil {
		return nil
	}
	p := oldest.Pop()
	q.left(p, now)
	return p
}
