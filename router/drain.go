package router

import (
	"time"

	"qrouter/packet"
)

// drainPoll is long enough for a packet to get from a tc hook to its TUN device.
const drainPoll = 5 * time.Millisecond

// Drain returns when the router holds no packet, and none has come for a moment. What is still on its way after the
// timeout is sent at once. It is for a running router whose traffic has just been sent another way.
func (r *Router) Drain(timeout time.Duration) {
	deadline := time.Now().Add(timeout)
	for received := r.Stats().Received; time.Now().Before(deadline); {
		time.Sleep(drainPoll)
		stats := r.Stats()
		if stats.Received == received && stats.onTheirWay() == 0 {
			return
		}
		received = stats.Received
	}
	r.do(r.sendAll)
}

func (s *Stats) onTheirWay() uint64 {
	packets := s.Held
	for d := range s.Pipelines {
		for class := range s.Pipelines[d] {
			packets += s.Pipelines[d][class].Queued + s.Pipelines[d][class].InFlight
		}
	}
	return packets
}

// sendAll empties the queues in the order in which packets pass them.
func (r *Router) sendAll(now time.Duration) {
	for _, queues := range r.limits.rules {
		r.setRuleRate(queues, 0, now)
	}
	r.configureHostLimits(nil, now)
	for d := range r.links {
		r.emitAll(&r.links[d], now)
	}
	for _, queues := range r.limits.rules {
		for p := queues.line.DequeueEarly(); p != nil; p = queues.line.DequeueEarly() {
			r.afterEffects(p, queues.direction, queues.betweenLANs, now)
			r.emitAll(&r.links[queues.direction], now) // or the link's queue would overflow
		}
	}
	r.flush()
}

func (r *Router) emitAll(l *link, now time.Duration) {
	for p := range l.pipeline.Drain(now) {
		if l.down {
			r.discard(p, packet.LinkDown)
		} else {
			r.emit(l, p)
		}
	}
}
