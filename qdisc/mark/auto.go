package mark

import (
	"cmp"
	"time"

	"qrouter/qdisc"
)

// Auto is a contract that follows the traffic, and no part of the papers. For a
// class it is the rate that the class can get now.
const Auto qdisc.Rate = -1

// AutoShare describes a user's contract of Auto.
type AutoShare struct {
	// Of is the class's contract, which is Auto too unless given.
	Of qdisc.Rate
	// Part is each user's fraction of that. With 0 it is the max-min fair share
	// among the users that send now.
	Part float64
}

// unlimited stands for the rate of an unshaped link.
const unlimited = 1000 * qdisc.Gbit

func resolve(contract qdisc.Rate, env *qdisc.Env, now time.Duration) qdisc.Rate {
	if contract != Auto {
		return contract
	}
	return cmp.Or(env.Capacity.Available(now), unlimited)
}

// fairShare finds the max-min fair share: the L at which Σ min(demand, L) equals the class's contract.
// It takes one step of Newton's method in each round. The sums for that grow packet by packet, so it
// never has to iterate over the users.
type fairShare struct {
	rate  float64 // L, in bits per second; 0 while there is enough for all
	round uint32
	began time.Duration

	packets, users, limited int
	// unlimitedDemand is the sum of the demands below L, and highest the largest of all.
	unlimitedDemand, highest float64
	// span is how long the round before this one took.
	span time.Duration
}

// A round must have enough packets to measure the users' rates.
const (
	shortestRound, longestRound = 100 * time.Millisecond, time.Second
	packetsPerRound             = 256
)

// demand is what a user would send: its recent peak, since TCP that has just
// backed off wants no less than before.
type demand struct {
	round uint32
	bytes int64   // in that round
	rate  float64 // as the round has counted it
}

// keptPeak is the factor by which a peak decays in each round.
const keptPeak = 0.98

func (l *fairShare) share(d *demand, size int, whole qdisc.Rate, now time.Duration) qdisc.Rate {
	age := now - l.began
	if l.round == 0 || age >= longestRound || age >= shortestRound && l.packets >= packetsPerRound {
		l.step(float64(whole), now)
	}
	if d.round != l.round {
		l.count(d)
	}
	d.bytes += int64(size)
	l.packets++
	if l.rate == 0 {
		return whole
	}
	return min(qdisc.Rate(l.rate), whole)
}

// count takes a user's demand from the round before, at its first packet in this one.
func (l *fairShare) count(d *demand) {
	rate := 0.0
	if d.round != 0 && d.round == l.round-1 {
		rate = max(8*float64(d.bytes)/l.span.Seconds(), keptPeak*d.rate)
	}
	*d = demand{round: l.round, rate: rate}
	l.users++
	l.highest = max(l.highest, rate)
	if l.rate > 0 && rate >= l.rate {
		l.limited++
	} else {
		l.unlimitedDemand += rate
	}
}

func (l *fairShare) step(whole float64, now time.Duration) {
	if l.limited == 0 { // nobody is limited yet, and the user with the highest demand would be first
		l.limited = 1
		l.unlimitedDemand -= l.highest
	}
	rate := max((whole-l.unlimitedDemand)/float64(l.limited), whole/float64(max(l.users, 1)))
	if l.users < 2 {
		rate = 0
	}
	*l = fairShare{rate: rate, round: l.round + 1, began: now, span: now - l.began}
}
