package autorate

import (
	"net/netip"
	"slices"
	"time"

	"qrouter/internal/config"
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
type Rates = config.Rates

const (
	// window is the least time over which a rate is measured.
	window = 200 * time.Millisecond
	// answerLifetime is how long a reflector's latest answer counts.
	answerLifetime = 3 * time.Second
	// A baseline is the lowest RTT of one to two of these, so it follows a new path.
	baselinePeriod = time.Minute
)

// estimator turns samples into the latency that queues add, and the rates at which the line delivers.
//
// All that lies between two pings has passed the bottleneck between the moments
// at which they did. While there is a queue, that rate is the line's speed.
type estimator struct {
	reflectors map[netip.Addr]*reflector
	points     []point
	latency    time.Duration
	carried    Rates
}

type reflector struct {
	baseline      [2]time.Duration // in this period and the last
	period        time.Duration
	at, rtt       time.Duration
	latency, step time.Duration // over the baseline, and since the answer before
}

type point struct {
	Sample
	passed [packet.NumDirections]time.Duration
}

func (g *estimator) take(s Sample) *reflector {
	rtt := s.Received - s.Sent
	if g.reflectors == nil {
		g.reflectors = map[netip.Addr]*reflector{}
	}
	r := g.reflectors[s.From]
	if r == nil {
		r = &reflector{baseline: [2]time.Duration{rtt, rtt}, period: s.Received, rtt: rtt}
		g.reflectors[s.From] = r
	}
	if s.Received-r.period > baselinePeriod {
		r.baseline = [2]time.Duration{rtt, r.baseline[0]}
		r.period = s.Received
	}
	r.baseline[0] = min(r.baseline[0], rtt)
	before := r.latency
	r.at = s.Received
	r.step = rtt - r.rtt
	r.rtt = rtt
	r.latency = rtt - min(r.baseline[0], r.baseline[1])

	// The median keeps one slow reflector from lowering the rates.
	var latencies []time.Duration
	for _, other := range g.reflectors {
		if s.Received-other.at < answerLifetime {
			latencies = append(latencies, other.latency)
		}
	}
	if len(latencies) == 1 { // a single reflector has to show it in two answers running
		latencies = append(latencies, before)
	}
	slices.Sort(latencies)
	g.latency = latencies[(len(latencies)-1)/2]
	// A reflector that is slow by itself must not pass for the line.
	g.measure(point{s, [...]time.Duration{s.Sent + min(r.latency, 2*g.latency+10*time.Millisecond), s.Received}})
	return r
}

func (g *estimator) measure(now point) {
	if len(g.points) > 0 && now.Sent <= g.points[len(g.points)-1].Sent {
		return // a later ping was answered first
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

// rebase makes the present RTTs the baselines, as after a route change.
func (g *estimator) rebase() {
	for _, r := range g.reflectors {
		r.baseline = [2]time.Duration{r.rtt, r.rtt}
		r.latency = 0
	}
}
