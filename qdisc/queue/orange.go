package queue

import (
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// ORANGE is the queue of Kim and Kim, as figure 4 of the FQA paper gives it. It
// protects real-time packets, here the green ones, by dropping only the others.
// With L the length, I its growth in the last period, and ML the limit:
//
//	L ≥ Max                          M = 1
//	L > Min and I > 0                M = (L − Min)/(ML − Min)
//	L > Min and −I > L − Min         M = 0
//	L ≤ Min and I > Max − Min        M = Min/ML
//	L ≤ Min otherwise                M = 0
//
// In the remaining case M stays. The room from Max to the limit is green's alone.
// It keeps no average, so of Managed it uses Limit, Unit and ECN.
type ORANGE struct {
	Managed
	Min, Max float64
	Period   time.Duration
}

// NewQueue implements qdisc.QueueConfig.
func (c ORANGE) NewQueue(env qdisc.Env) qdisc.Queue {
	c.Min, c.Max = c.bounds(c.Min, c.Max)
	return &orange{managed: newManaged(c.Managed, env), ORANGE: c}
}

type orange struct {
	managed
	ORANGE
	probability, growth, lastLength float64
	nextSample                      time.Duration
}

// Reconfigure implements qdisc.ReconfigurableQueue.
func (q *orange) Reconfigure(cfg qdisc.QueueConfig, env qdisc.Env, now time.Duration) bool {
	c, ok := cfg.(ORANGE)
	if !ok || !q.reconfigure(c.Managed, env, now) {
		return false
	}
	c.Min, c.Max = c.bounds(c.Min, c.Max)
	q.ORANGE = c
	q.nextSample = min(q.nextSample, now+c.Period)
	return true
}

func (q *orange) Enqueue(p *packet.Packet, now time.Duration) {
	length := q.length(&q.held)
	if now >= q.nextSample {
		q.growth = length - q.lastLength
		q.lastLength = length
		q.nextSample = now + q.Period
	}
	q.update(length)
	verdict := packet.Accepted
	switch {
	case p.Colour() == packet.Green:
	case length >= q.Max:
		verdict = packet.Forced
	case q.Rand.Float64() < q.probability:
		verdict = packet.Early
	}
	q.admit(p, verdict)
}

func (q *orange) update(length float64) {
	limit := q.length(&backlog{packets: q.limit.Packets, bytes: q.limit.Bytes})
	switch {
	case length >= q.Max:
		q.probability = 1
	case length > q.Min && q.growth > 0:
		q.probability = (length - q.Min) / (limit - q.Min)
	case length > q.Min && -q.growth <= length-q.Min:
	case length <= q.Min && q.growth > q.Max-q.Min:
		q.probability = q.Min / limit
	default:
		q.probability = 0
	}
}
