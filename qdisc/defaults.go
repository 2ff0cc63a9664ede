package qdisc

import (
	"math/bits"
	"math/rand/v2"
	"time"

	"qrouter/packet"
)

// WithDefaults returns e with a default for each part that is nil: a randomly seeded rng, no flows, an
// unshaped link, and a Recorder that releases what is dropped.
func (e Env) WithDefaults() Env {
	if e.Rand == nil {
		e.Rand = rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	}
	if e.Flows == nil {
		e.Flows = noop{}
	}
	if e.Recorder == nil {
		e.Recorder = noop{}
	}
	if e.Capacity == nil {
		e.Capacity = noop{}
	}
	return e
}

type noop struct{}

func (noop) ActiveFlows(time.Duration) (tcp, other int) { return 0, 0 }
func (noop) Available(time.Duration) Rate               { return 0 }
func (noop) Dropped(p *packet.Packet, _ packet.Cause)   { p.Release() }
func (noop) Congested(*packet.Packet)                   {}
func (noop) Recoloured(*packet.Packet)                  {}

// withDefaults uses a scheduler and a queue from this file, because packages sched and queue import
// this one.
func (c Config) withDefaults() Config {
	if c.Scheduler == nil {
		c.Scheduler = strictPriority{}
	}
	for class := range c.Classes {
		if c.Classes[class].Queue == nil {
			c.Classes[class].Queue = tailDrop{}
		}
	}
	return c
}

type strictPriority struct{}

func (strictPriority) NewScheduler() Scheduler        { return strictPriority{} }
func (strictPriority) Advance(*Queues, time.Duration) {}
func (strictPriority) Charge(packet.Class, int)       {}
func (strictPriority) Weight(packet.Class) int        { return 0 }

func (strictPriority) Next(waiting ClassSet) packet.Class {
	return packet.Class(bits.TrailingZeros8(uint8(waiting)))
}

const tailDropLimit = 1000

type tailDrop struct {
	recorder Recorder
	list     packet.List
	packets  int
}

func (tailDrop) NewQueue(env Env) Queue { return &tailDrop{recorder: env.Recorder} }

// Reconfigure implements ReconfigurableQueue. This queue has no settings.
func (*tailDrop) Reconfigure(cfg QueueConfig, _ Env, _ time.Duration) bool {
	_, same := cfg.(tailDrop)
	return same
}

func (q *tailDrop) Enqueue(p *packet.Packet, _ time.Duration) {
	if q.packets == tailDropLimit {
		q.recorder.Dropped(p, packet.Overflow)
		return
	}
	q.list.Push(p)
	q.packets++
}

func (q *tailDrop) Dequeue(time.Duration) *packet.Packet {
	q.packets = max(q.packets-1, 0)
	return q.list.Pop()
}

func (q *tailDrop) Fill() float64 { return float64(q.packets) / tailDropLimit }
