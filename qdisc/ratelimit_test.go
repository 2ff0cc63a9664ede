package qdisc_test

import (
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/queue"
)

// limiterWith offers packets of 1000 bytes at time 0, and counts the drops then and later.
func limiterWith(cfg qdisc.RateLimit, packets int) (l *qdisc.RateLimiter, drops *int) {
	drops = new(int)
	l = qdisc.NewRateLimiter(cfg, nil, func(*packet.Packet) { *drops++ })
	template := testpacket.Spec{Len: 1000}.Packet()
	for range packets {
		l.Enqueue(template.Clone(), 0)
	}
	return l, drops
}

func departures(l *qdisc.RateLimiter) (times []time.Duration) {
	for due, pending := l.Due(); pending; due, pending = l.Due() {
		if l.Dequeue(due) != nil {
			times = append(times, due)
		}
	}
	return times
}

func TestARateLimiterPacesAndHolds100msWithinItsBounds(t *testing.T) {
	const offered = 17_000
	for rate, want := range map[qdisc.Rate]int{8 * qdisc.Kbit: 16, 8 * qdisc.Mbit: 101, 8 * qdisc.Gbit: 1 << 14} {
		l, drops := limiterWith(qdisc.RateLimit{Rate: rate}, offered)
		times := departures(l)
		if len(times) != want || *drops != offered-want || times[want-1] != rate.Time(1000*(want-1)) {
			t.Errorf("at %v: %d sent by %v and %d dropped, want %d sent", rate, len(times), times[len(times)-1], *drops, want)
		}
	}
}

func TestARateLimiterSavesUpNoBurstAndMakesUpForALateCall(t *testing.T) {
	for late, want := range map[time.Duration]int{0: 1, 5 * time.Millisecond: 6, time.Second: 21} {
		l, _ := limiterWith(qdisc.RateLimit{Rate: 8 * qdisc.Mbit}, 0)
		for range 100 {
			l.Enqueue(testpacket.Spec{Len: 1000}.Packet(), time.Hour)
		}
		sent := 0
		for l.Dequeue(time.Hour+late) != nil {
			sent++
		}
		if sent != want {
			t.Errorf("%v late: %d packets at once, want %d", late, sent, want)
		}
	}
}

func TestARateLimiterKeepsWhatFitsUnderANewRate(t *testing.T) {
	for name, c := range map[string]struct {
		before, after qdisc.QueueConfig
		kept          int
	}{
		"the default FIFO": {nil, nil, 51},
		"the same queue":   {queue.FIFO{}, queue.FIFO{}, 80},
		"a smaller queue":  {queue.FIFO{}, queue.FIFO{Limit: queue.Limit{Packets: 30}}, 30},
		"another kind":     {nil, queue.FIFO{}, 80},
	} {
		l, drops := limiterWith(qdisc.RateLimit{Rate: 8 * qdisc.Mbit, Queue: c.before}, 80)
		l.Reconfigure(qdisc.RateLimit{Rate: 4 * qdisc.Mbit, Queue: c.after}, 0)
		if l.Len() != c.kept || *drops != 80-c.kept {
			t.Fatalf("%s: %d kept and %d dropped, want %d kept", name, l.Len(), *drops, c.kept)
		}
		times := departures(l)
		if times[c.kept-1] != time.Duration(c.kept-1)*2*time.Millisecond {
			t.Errorf("%s: the last leaves at %v", name, times[c.kept-1])
		}
	}
}
