package router

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"qrouter/internal/linux/poll"
	"qrouter/packet"
	"qrouter/qdisc"
)

// A Ceiling holds some LAN hosts together to a rate in one direction, with a queue of their own before the link.
type Ceiling struct {
	Networks  []netip.Prefix
	Direction packet.Direction
	Rate      qdisc.Rate
	Queue     qdisc.QueueConfig
}

type ceiling struct {
	Ceiling
	router *Router
	queue  qdisc.Queue
	held   int
	free   time.Duration
}

// ceilingOver returns the first that has p's host, or nil.
func (r *Router) ceilingOver(p *packet.Packet, d packet.Direction) *ceiling {
	host := p.Flow.LAN.Addr()
	for _, c := range r.ceilings {
		if c.Direction == d && slices.ContainsFunc(c.Networks, func(network netip.Prefix) bool { return network.Contains(host) }) {
			return c
		}
	}
	return nil
}

func (c *ceiling) add(p *packet.Packet, now time.Duration) {
	if c.held == 0 {
		c.free = max(c.free, now)
	}
	p.Stamp = now
	c.count(1)
	c.queue.Enqueue(p, now)
	c.router.throttled = min(c.router.throttled, c.free)
}

func (c *ceiling) count(n int) {
	c.held += n
	c.router.stats.Held += uint64(n)
}

// release passes on what is due until then, and returns when more is.
func (c *ceiling) release(until, now time.Duration) (next time.Duration) {
	const maxCatchUp = 10 * time.Millisecond
	for c.free = max(c.free, now-maxCatchUp); c.held > 0 && c.free <= until; {
		if p := c.queue.Dequeue(now); p != nil {
			c.count(-1)
			c.free += c.Rate.Time(p.Size())
			c.router.enter(p, c.Direction, now)
		}
	}
	if c.held == 0 {
		return poll.Never
	}
	return max(c.free, now+tick)
}

// Dropped implements qdisc.Recorder.
func (c *ceiling) Dropped(p *packet.Packet, _ packet.Cause) {
	c.count(-1)
	c.router.discard(p, packet.Ceiling)
}

func (*ceiling) Congested(*packet.Packet)  {}
func (*ceiling) Recoloured(*packet.Packet) {}

// adoptCeilings keeps the queues of those that stay, and lets the others' packets go on at once.
func (r *Router) adoptCeilings(wanted []Ceiling, now time.Duration) {
	former := r.ceilings
	r.ceilings = nil
	for _, cfg := range wanted {
		if i := slices.IndexFunc(former, func(c *ceiling) bool { return reflect.DeepEqual(c.Ceiling, cfg) }); i >= 0 {
			r.ceilings, former = append(r.ceilings, former[i]), slices.Concat(former[:i], former[i+1:])
		} else if cfg.Rate > 0 && cfg.Queue != nil && cfg.Direction < packet.NumDirections {
			c := &ceiling{Ceiling: cfg, router: r}
			c.queue = cfg.Queue.NewQueue(qdisc.Env{Rand: r.dice, Recorder: c})
			r.ceilings = append(r.ceilings, c)
		}
	}
	for _, c := range former {
		c.release(poll.Never, now)
	}
	r.flush()
}
