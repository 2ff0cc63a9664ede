// Package autorate finds the speed of a line that varies, from pings beyond it and the bytes
// that pass. It does no I/O and reads no clock.
//
// It may import packet and qdisc.
package autorate

import (
	"net/netip"
	"slices"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// Sample is one answered ping.
type Sample struct {
	From           netip.Addr
	Sent, Received time.Duration
	// Bytes are all that had been sent when it was, and received when it was.
	Bytes [packet.NumDirections]uint64
}

// Rates has one for each direction.
type Rates = [packet.NumDirections]qdisc.Rate

const (
	// window is the least time over which a rate is measured.
	window = 200 * time.Millisecond
	// voteFor is how long a reflector's latest answer counts.
	voteFor = 3 * time.Second
	// A baseline is the least round trip of one to two of these, so it follows a new path.
	baselinePeriod = time.Minute
)

// gauge turns samples into the delay that queues add, and the rates at which the line delivers.
//
// All that lies between two pings has passed the bottleneck between the moments
// at which they did. While there is a queue, that rate is the line's speed.
type gauge struct {
	reflectors map[netip.Addr]*reflector
	points     []point
	added      time.Duration
	carried    Rates
}

type reflector struct {
	least       [2]time.Duration // in this period and the last
	period      time.Duration
	at, rtt     time.Duration
	added, step time.Duration // over the baseline, and since the answer before
}

type point struct {
	Sample
	passed [packet.NumDirections]time.Duration
}

func (g *gauge) take(s Sample) *reflector {
	rtt, r := s.Received-s.Sent, g.reflectors[s.From]
	if r == nil {
		if r = (&reflector{least: [2]time.Duration{rtt, rtt}, period: s.Received, rtt: rtt}); g.reflectors == nil {
			g.reflectors = map[netip.Addr]*reflector{}
		}
		g.reflectors[s.From] = r
	}
	if s.Received-r.period > baselinePeriod {
		r.least, r.period = [2]time.Duration{rtt, r.least[0]}, s.Received
	}
	r.least[0] = min(r.least[0], rtt)
	before := r.added
	r.at, r.step, r.rtt, r.added = s.Received, rtt-r.rtt, rtt, rtt-min(r.least[0], r.least[1])

	var votes []time.Duration
	for _, other := range g.reflectors {
		if s.Received-other.at < voteFor {
			votes = append(votes, other.added)
		}
	}
	if len(votes) == 1 { // it has to say so twice
		votes = append(votes, before)
	}
	slices.Sort(votes)
	g.added = votes[(len(votes)-1)/2]
	// A reflector that is slow by itself must not pass for the line.
	g.measure(point{s, [...]time.Duration{s.Sent + min(r.added, 2*g.added+10*time.Millisecond), s.Received}})
	return r
}

func (g *gauge) measure(now point) {
	if len(g.points) > 0 && now.Sent <= g.points[len(g.points)-1].Sent {
		return // it was overtaken
	}
	for len(g.points) > 1 && now.Sent-g.points[1].Sent >= window {
		g.points = g.points[1:]
	}
	g.points = append(g.points, now)
	first := g.points[0]
	for d := range g.carried {
		if took := now.passed[d] - first.passed[d]; took > window/4 && now.Bytes[d] >= first.Bytes[d] {
			g.carried[d] = qdisc.Rate(8 * float64(now.Bytes[d]-first.Bytes[d]) / took.Seconds())
		}
	}
}

// rebase takes the round trips for the paths' own.
func (g *gauge) rebase() {
	for _, r := range g.reflectors {
		r.least, r.added = [2]time.Duration{r.rtt, r.rtt}, 0
	}
}
