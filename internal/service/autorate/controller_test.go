package autorate

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// line is a bottleneck with a second's buffer in one direction, filled at the shaped rate, in steps of a millisecond.
type line struct {
	direction packet.Direction
	speed     func(now time.Duration) qdisc.Rate
	load      float64 // the share of the shaped rate that is offered
	// rtt is a reflector's own, or 0 if it does not answer.
	rtt func(reflector int, now time.Duration) time.Duration

	now             time.Duration
	queued          float64
	entered, passed float64
	pending         []Sample
	delays          []time.Duration
	use             []float64
}

func steady(rate qdisc.Rate) func(time.Duration) qdisc.Rate {
	return func(time.Duration) qdisc.Rate { return rate }
}

func newLine(d packet.Direction, speed func(time.Duration) qdisc.Rate) *line {
	return &line{direction: d, speed: speed, load: 1, rtt: func(i int, _ time.Duration) time.Duration { return time.Duration(20+5*i) * time.Millisecond }}
}

func (l *line) run(until time.Duration, rate func() qdisc.Rate, take func(Sample)) {
	const step, every = time.Millisecond, 40 * time.Millisecond
	for ; l.now < until; l.now += step {
		speed, offered := l.speed(l.now), l.load*rate().Bytes(step)
		l.entered, l.queued = l.entered+offered, min(l.queued+offered, speed.Bytes(time.Second))
		sent := min(l.queued, speed.Bytes(step))
		l.queued, l.passed = l.queued-sent, l.passed+sent
		delay := speed.Time(int(l.queued))
		l.delays, l.use = append(l.delays, delay), append(l.use, sent/speed.Bytes(step))
		if i := int(l.now / every % 3); l.now%every == 0 {
			if own := l.rtt(i, l.now); own > 0 {
				s := Sample{From: netip.AddrFrom4([4]byte{203, 0, 113, byte(i)}), Sent: l.now, Received: l.now + own + delay}
				if l.direction == packet.Upload {
					s.Bytes[packet.Upload] = uint64(l.entered)
				}
				l.pending = append(l.pending, s)
			}
		}
		l.pending = slices.DeleteFunc(l.pending, func(s Sample) bool {
			if s.Received <= l.now {
				if s.Received = l.now; l.direction == packet.Download {
					s.Bytes[packet.Download] = uint64(l.passed)
				}
				take(s)
				return true
			}
			return false
		})
	}
}

func (l *line) control(c *Controller, until time.Duration) qdisc.Rate {
	rate := func() qdisc.Rate { return c.Rates()[l.direction] }
	l.run(until, rate, c.Take)
	return rate()
}

// between returns the longest delay and the mean use, from and to a second.
func (l *line) between(from, to int) (delay time.Duration, use float64) {
	for _, u := range l.use[1000*from : 1000*to] {
		use += u / float64(1000*(to-from))
	}
	return slices.Max(l.delays[1000*from : 1000*to]), use
}

func newController() *Controller {
	return NewController(Rates{5 * qdisc.Mbit, 5 * qdisc.Mbit}, Rates{50 * qdisc.Mbit, 50 * qdisc.Mbit}, 0)
}

func TestTheRateFollowsALineThatHalvesAndRecovers(t *testing.T) {
	for d := range packet.NumDirections {
		l, c := newLine(d, func(now time.Duration) qdisc.Rate {
			if 10*time.Second <= now && now < 30*time.Second {
				return 20 * qdisc.Mbit
			}
			return 40 * qdisc.Mbit
		}), newController()
		l.control(c, 50*time.Second)
		if delay, use := l.between(13, 30); delay > 15*time.Millisecond || use < 0.9 {
			t.Errorf("%v, from 3 s after the fall: up to %v at %.2f", d, delay, use)
		}
		if delay, use := l.between(40, 50); delay > 15*time.Millisecond || use < 0.9 {
			t.Errorf("%v, from 10 s after the recovery: up to %v at %.2f", d, delay, use)
		}
		if other := c.Rates()[d.Reverse()]; other != 50*qdisc.Mbit {
			t.Errorf("the idle direction went to %v", other)
		}
	}
}

func TestWhatIsNotTheLinesQueueLowersNothing(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for name, rtt := range map[string]func(int, time.Duration) time.Duration{
		"one slow reflector": func(i int, now time.Duration) time.Duration {
			if i == 0 && now > 15*time.Second {
				return 200 * time.Millisecond
			}
			return 20 * time.Millisecond
		},
		"no answers": func(_ int, now time.Duration) time.Duration {
			return max(min(15*time.Second-now, 20*time.Millisecond), 0)
		},
		"jitter": func(int, time.Duration) time.Duration { return time.Duration(40+rng.IntN(16)) * time.Millisecond },
		"a longer path, found while idle": func(_ int, now time.Duration) time.Duration {
			return map[bool]time.Duration{false: 20 * time.Millisecond, true: 80 * time.Millisecond}[now > 2*time.Second]
		},
	} {
		l, c := newLine(packet.Upload, steady(60*qdisc.Mbit)), newController()
		l.rtt, l.load = rtt, 0
		l.control(c, 10*time.Second)
		l.load = 1
		l.control(c, 30*time.Second)
		if _, use := l.between(10, 30); use < 0.99*50/60 {
			t.Errorf("%s: %.2f of the line is used", name, use)
		}
	}
}

func TestTheRateKeepsToItsBounds(t *testing.T) {
	for speed, want := range map[qdisc.Rate]qdisc.Rate{3 * qdisc.Mbit: 5 * qdisc.Mbit, 80 * qdisc.Mbit: 50 * qdisc.Mbit} {
		if got := newLine(packet.Download, steady(speed)).control(newController(), 20*time.Second); got != want {
			t.Errorf("on %v: %v", speed, got)
		}
	}
}

func TestTheTunerFindsTheKnee(t *testing.T) {
	for d := range packet.NumDirections {
		var tuner Tuner
		l := newLine(d, steady(17*qdisc.Mbit))
		l.run(6*time.Second, func() qdisc.Rate { return qdisc.Rate(min(l.now.Seconds()*8, 19) * 1e6) }, tuner.Take)
		if found, finished := tuner.Measurements(); finished || found[d].Knee < 16800*qdisc.Kbit || found[d].Knee > 17200*qdisc.Kbit || found[d.Reverse()].Knee != 0 {
			t.Errorf("%v: %+v", d, found)
		}
	}
}
