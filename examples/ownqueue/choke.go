package main

import (
	"slices"
	"time"

	"qrouter/algorithm"
	"qrouter/packet"
	"qrouter/qdisc"
)

func init() {
	algorithm.RegisterQueue("choke", func(keys algorithm.Keys) qdisc.QueueConfig {
		return choke{threshold: keys.Int("threshold", 8, 1, 1000), limit: keys.Int("packets", 40, 1, 1000)}
	})
}

// choke is a FIFO that drops an arrival, and a packet drawn at random, if the two are of one flow. The idea is from
// Pan, Prabhakar and Psounis, "CHOKe: A stateless active queue management scheme for approximating fair bandwidth allocation".
type choke struct {
	qdisc.Env
	threshold, limit, matches int
	held                      []*packet.Packet
}

func (q choke) NewQueue(env qdisc.Env) qdisc.Queue { q.Env = env; return &q }

func (q *choke) Enqueue(p *packet.Packet, _ time.Duration) {
	if i := q.Rand.IntN(max(len(q.held), 1)); len(q.held) >= q.threshold && q.held[i].Flow == p.Flow {
		q.matches++
		q.Recorder.Dropped(q.held[i], packet.Early)
		q.Recorder.Dropped(p, packet.Early)
		q.held = slices.Delete(q.held, i, i+1)
	} else if len(q.held) >= q.limit {
		q.Recorder.Dropped(p, packet.Overflow)
	} else {
		q.held = append(q.held, p)
	}
}

func (q *choke) Dequeue(time.Duration) (p *packet.Packet) {
	if len(q.held) > 0 {
		p, q.held = q.held[0], q.held[1:]
	}
	return p
}

func (q *choke) Fill() float64                        { return float64(len(q.held)) / float64(q.limit) }
func (q *choke) Inspect(report func(string, float64)) { report("matches", float64(q.matches)) }
