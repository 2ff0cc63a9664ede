package qdisc

import (
	"iter"
	"math/rand/v2"
	"time"

	"qrouter/packet"
)

// RateLimit describes a RateLimiter.
type RateLimit struct {
	// Rate counts IP bytes. 0 is no limit.
	Rate Rate
	// Queue holds the packets that wait. Without one they wait in a FIFO of
	// 100 ms, which holds at least 16 packets and at most 16,384.
	Queue QueueConfig
}

// A RateLimiter holds some of the traffic to a rate: it is one queue, paced as a
// Pipeline paces its link. It allows no burst.
type RateLimiter struct {
	pacer   pacer
	queue   Queue
	backlog limiterBacklog
	rand    *rand.Rand
}

// NewRateLimiter returns an empty limiter. drop takes over each packet that the queue drops. It and rng may be nil.
func NewRateLimiter(cfg RateLimit, rng *rand.Rand, drop func(*packet.Packet)) *RateLimiter {
	if drop == nil {
		drop = (*packet.Packet).Release
	}
	l := &RateLimiter{backlog: limiterBacklog{drop: drop}, rand: Env{Rand: rng}.WithDefaults().Rand}
	l.Reconfigure(cfg, 0)
	return l
}

// Reconfigure changes the settings and keeps the packets, as Pipeline.Reconfigure does.
func (l *RateLimiter) Reconfigure(cfg RateLimit, now time.Duration) {
	if cfg.Rate != l.pacer.Rate {
		l.pacer.reconfigure(Shaper{Rate: cfg.Rate}, now)
	}
	if cfg.Queue == nil {
		cfg.Queue = timedFIFOConfig{&l.pacer}
	}
	env := Env{Rand: l.rand, Recorder: &l.backlog}.WithDefaults()
	l.queue = configureQueue(l.queue, cfg.Queue, env, now)
}

// Enqueue takes over a single segment from a pool.
func (l *RateLimiter) Enqueue(p *packet.Packet, now time.Duration) {
	if l.backlog.packets == 0 {
		l.pacer.idleUntil(now)
	}
	p.Stamp = now
	l.backlog.packets++
	l.queue.Enqueue(p, now)
}

// Dequeue returns the next packet that the rate allows by now, or nil.
func (l *RateLimiter) Dequeue(now time.Duration) *packet.Packet {
	if l.backlog.packets == 0 || !l.pacer.ready(now) {
		return nil
	}
	p := l.take(now)
	if p != nil {
		l.pacer.send(p.Size())
	}
	return p
}

// Drain takes out all packets, whatever the rate. It is for a limit that is being removed.
func (l *RateLimiter) Drain(now time.Duration) iter.Seq[*packet.Packet] {
	return func(yield func(*packet.Packet) bool) {
		for p := l.take(now); p != nil && yield(p); {
			p = l.take(now)
		}
	}
}

func (l *RateLimiter) take(now time.Duration) *packet.Packet {
	p := l.queue.Dequeue(now)
	if p != nil {
		l.backlog.packets--
	}
	return p
}

// Due returns when Dequeue is next worth calling, if any packet waits.
func (l *RateLimiter) Due() (at time.Duration, pending bool) {
	return l.pacer.free, l.backlog.packets > 0
}

// Len returns the number of packets that wait.
func (l *RateLimiter) Len() int { return l.backlog.packets }

// limiterBacklog is the Recorder of a limiter's queue.
type limiterBacklog struct {
	packets int
	drop    func(*packet.Packet)
}

func (b *limiterBacklog) Dropped(p *packet.Packet, _ packet.Cause) {
	b.packets--
	b.drop(p)
}

func (*limiterBacklog) Congested(*packet.Packet)  {}
func (*limiterBacklog) Recoloured(*packet.Packet) {}

// The size of a timedFIFO. The minimum leaves TCP a usable window at a low rate, and the maximum bounds the memory at a high one.
const (
	timedFIFODelay      = 100 * time.Millisecond
	timedFIFOMinPackets = 16
	timedFIFOMaxPackets = 1 << 14
)

type timedFIFOConfig struct{ pacer *pacer }

func (c timedFIFOConfig) NewQueue(env Env) Queue {
	return &timedFIFO{pacer: c.pacer, recorder: env.Recorder}
}

// timedFIFO drops an arrival that would wait for too long, like tbf's latency parameter.
// Its only state is its packets, so it is simply replaced on a change, which admits them again under the new rate.
type timedFIFO struct {
	pacer          *pacer
	recorder       Recorder
	list           packet.List
	packets, bytes int
}

func (q *timedFIFO) Enqueue(p *packet.Packet, now time.Duration) {
	if q.full(now) {
		q.recorder.Dropped(p, packet.Overflow)
		return
	}
	q.list.Push(p)
	q.packets++
	q.bytes += p.Size()
}

func (q *timedFIFO) full(now time.Duration) bool {
	if q.packets >= timedFIFOMaxPackets {
		return true
	}
	if q.packets < timedFIFOMinPackets || q.pacer.Rate == 0 {
		return false
	}
	return q.pacer.free+q.pacer.Rate.Time(q.bytes) > now+timedFIFODelay
}

func (q *timedFIFO) Dequeue(time.Duration) *packet.Packet {
	p := q.list.Pop()
	if p != nil {
		q.packets--
		q.bytes -= p.Size()
	}
	return p
}

func (q *timedFIFO) Fill() float64 { return float64(q.packets) / timedFIFOMaxPackets }
