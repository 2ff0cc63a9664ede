package nat

import (
	"math"
	"time"
)

// Timeouts are how long an idle flow stays in the table.
type Timeouts struct {
	UDP, ICMP                              time.Duration
	TCPOpening, TCPEstablished, TCPClosing time.Duration
}

// timer names one of the Timeouts.
type timer uint8

const (
	noTimer timer = iota
	udpTimer
	icmpTimer
	openingTimer
	establishedTimer
	closingTimer
	numTimers
)

// timers keeps one list of entries for each timeout. A restart moves an entry
// to the back, so each list is in order of expiry and only its front is looked at.
type timers struct {
	flows    *store
	lists    [numTimers]timerList
	earliest time.Duration // nothing expires before this
}

type timerList struct {
	timeout        time.Duration
	oldest, newest ref
}

func (t *timers) set(to Timeouts) {
	for which, timeout := range [numTimers]time.Duration{
		udpTimer: to.UDP, icmpTimer: to.ICMP, openingTimer: to.TCPOpening, establishedTimer: to.TCPEstablished, closingTimer: to.TCPClosing,
	} {
		t.lists[which].timeout = timeout
	}
	t.earliest = math.MinInt64
}

func (t *timers) expiry(e *Entry) time.Duration { return e.touched + t.lists[e.timer].timeout }

func (t *timers) restart(e *Entry, which timer, now time.Duration) {
	list := &t.lists[which]
	e.touched = now
	if list.newest == e.self {
		return
	}
	t.stop(e)
	if list.newest == 0 {
		list.oldest = e.self
	} else {
		t.flows.at(list.newest).newer = e.self
	}
	e.timer = which
	e.older = list.newest
	e.newer = 0
	list.newest = e.self
	t.earliest = min(t.earliest, now+list.timeout)
}

func (t *timers) stop(e *Entry) {
	if e.timer == noTimer {
		return
	}
	list := &t.lists[e.timer]
	if e.older == 0 {
		list.oldest = e.newer
	} else {
		t.flows.at(e.older).newer = e.newer
	}
	if e.newer == 0 {
		list.newest = e.older
	} else {
		t.flows.at(e.newer).older = e.older
	}
	e.timer = noTimer
}

// expired returns an entry whose time is up, or nil.
func (t *timers) expired(now time.Duration) *Entry {
	if now < t.earliest {
		return nil
	}
	earliest := time.Duration(math.MaxInt64)
	for _, list := range t.lists {
		if list.oldest == 0 {
			continue
		}
		e := t.flows.at(list.oldest)
		if t.expiry(e) <= now {
			return e
		}
		earliest = min(earliest, t.expiry(e))
	}
	t.earliest = earliest
	return nil
}
