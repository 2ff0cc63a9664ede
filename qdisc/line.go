package qdisc

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"qrouter/internal/structure/fair"
	"qrouter/packet"
)

// Line describes what befalls packets after the shaper. Chances are from 0 to 1,
// and apply to each packet by itself.
type Line struct {
	Delay time.Duration
	// Jitter moves each packet's delay evenly within ± that much, though never
	// ahead of the packet before it. It is at most Delay.
	Jitter time.Duration
	// Loss is the chance of a loss outside bursts.
	Loss  float64
	Burst Burst
	// Reorder is the chance that a packet is held back by ReorderDelay more.
	Reorder      float64
	ReorderDelay time.Duration
	Duplicate    float64
	// Corrupt is the chance that one bit behind the IP header is flipped.
	Corrupt float64
	// Seed makes the same packets meet the same fate in every run, unless it is 0.
	Seed uint64
}

// Burst is the bad state of the Gilbert-Elliott model. Start and End are the
// chances of a change at each packet, so a burst lasts 1/End packets on
// average, and Start/(Start + End) of all packets fall into one.
type Burst struct{ Start, End, Loss float64 }

// maxUnshapedInFlight bounds the line where no rate does.
const maxUnshapedInFlight = 1 << 19

// line holds packets until their Stamp.
type line struct {
	Line
	rand    *rand.Rand
	perfect bool // it neither delays nor harms a packet
	inBurst bool
	// Packets with the same extra delay keep their order, so a list for each will do.
	lists   []delayList
	next    time.Duration // the earliest Stamp
	packets int
	// byHost counts the packets by the last byte of their LAN host's address.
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
	} else if cfg.Seed != l.Seed { // or each change would replay the same losses
		l.rand = rand.New(rand.NewPCG(cfg.Seed, 0))
	}
	if cfg.Burst != l.Burst || cfg.Seed != l.Seed {
		l.inBurst = false
	}
	l.Line = cfg
	l.perfect = l.Delay == 0 && l.Loss+l.Burst.Start+l.Reorder+l.Duplicate+l.Corrupt == 0
}

// retireSlowLists follows a change, so that no new packet waits behind one that has a longer delay.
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

func (l *line) draw(chance float64) bool { return chance > 0 && l.rand.Float64() < chance }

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
