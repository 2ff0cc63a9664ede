package qdisc

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"qrouter/internal/structure/fair"
	"qrouter/packet"
)

// Line describes the delay, loss and other impairments after the shaper, as netem has them.
// Probabilities are from 0 to 1, and apply to each packet independently.
type Line struct {
	Delay time.Duration
	// Jitter varies each packet's delay uniformly within ± that much, without reordering packets. It is at
	// most Delay.
	Jitter time.Duration
	// Loss is the probability of a loss outside bursts.
	Loss  float64
	Burst Burst
	// Reorder is the probability that a packet is delayed by an extra ReorderDelay.
	Reorder      float64
	ReorderDelay time.Duration
	Duplicate    float64
	// Corrupt is the probability that one bit behind the IP header is flipped.
	Corrupt float64
	// Seed, unless 0, makes the impairments hit the same packets in every run.
	Seed uint64
}

// Burst is the bad state of the Gilbert-Elliott model. Start and End are the probabilities of a
// transition at each packet, so a burst lasts 1/End packets on average, and Start/(Start + End) of all
// packets fall into one.
type Burst struct{ Start, End, Loss float64 }

// maxUnshapedInFlight bounds the packets in flight on an unshaped link. On a shaped one, rate times
// delay does.
const maxUnshapedInFlight = 1 << 19

// line is the delay line. It holds each packet until its Stamp.
type line struct {
	Line
	rand    *rand.Rand
	perfect bool // it has no delay and no impairment
	inBurst bool
	// Packets with the same extra delay keep their order, so one list for each extra delay replaces a
	// heap.
	lists   []delayList
	next    time.Duration // the earliest Stamp
	packets int
	// byHost counts the packets by the last byte of their host's identity, so that one host cannot fill an
	// unshaped line.
	byHost [256]int32
}

type delayList struct {
	extra, last time.Duration
	list        packet.List
	retired     bool // it takes no more packets
}

const never = time.Duration(math.MaxInt64)

func (l *line) configure(cfg Line, rng *rand.Rand) {
	if cfg.Seed == 0 {
		l.rand = rng
	} else if cfg.Seed != l.Seed { // reseeding at every change would replay the same losses
		l.rand = rand.New(rand.NewPCG(cfg.Seed, 0))
	}
	if cfg.Burst != l.Burst || cfg.Seed != l.Seed {
		l.inBurst = false
	}
	l.Line = cfg
	l.perfect = l.Delay == 0 && l.Loss+l.Burst.Start+l.Reorder+l.Duplicate+l.Corrupt == 0
}

// retireSlowLists is called after a change, so that no new packet waits behind one that has the old,
// longer delay.
func (l *line) retireSlowLists(now time.Duration) {
	l.lists = slices.DeleteFunc(l.lists, func(s delayList) bool { return s.list.Front() == nil })
	for i := range l.lists {
		s := &l.lists[i]
		s.retired = s.retired || s.last > now+l.Delay+l.Jitter+s.extra
	}
}

func (l *line) countOf(p *packet.Packet) *int32 { return &l.byHost[p.Host().As16()[15]] }

func (l *line) hasRoom(p *packet.Packet) bool {
	return l.packets < maxUnshapedInFlight/2 || fair.MayTake(int(*l.countOf(p)), maxUnshapedInFlight-l.packets)
}

func (l *line) draw(probability float64) bool {
	return probability > 0 && l.rand.Float64() < probability
}

func (l *line) loses() bool {
	if l.inBurst {
		l.inBurst = !l.draw(l.Burst.End)
	} else {
		l.inBurst = l.draw(l.Burst.Start)
	}
	if l.inBurst {
		return l.draw(l.Burst.Loss)
	}
	return l.draw(l.Loss)
}

// put takes a packet that left the shaper at that time.
func (l *line) put(p *packet.Packet, at time.Duration) {
	extra := p.ExtraDelay
	if l.draw(l.Reorder) {
		extra += l.ReorderDelay
	}
	if l.Jitter > 0 {
		at += time.Duration(l.rand.Int64N(int64(2*l.Jitter+1))) - l.Jitter
	}
	i := slices.IndexFunc(l.lists, func(s delayList) bool { return s.extra == extra && !s.retired })
	if i < 0 {
		i = len(l.lists)
		l.lists = append(l.lists, delayList{extra: extra})
	}
	s := &l.lists[i]
	s.last = max(s.last, at+l.Delay+extra)
	p.Stamp = s.last
	s.list.Push(p)
	l.next = min(l.next, p.Stamp)
	l.packets++
	*l.countOf(p)++
}

// take returns the earliest packet if its time has come, else nil.
func (l *line) take(now time.Duration) (p *packet.Packet) {
	if now < l.next {
		return nil
	}
	due := l.next
	l.next = never
	for i := range l.lists {
		list := &l.lists[i].list
		if p == nil && list.Front() != nil && list.Front().Stamp == due {
			p = list.Pop()
		}
		front := list.Front()
		if front != nil {
			l.next = min(l.next, front.Stamp)
		}
	}
	l.packets--
	*l.countOf(p)--
	return p
}
