package linecheck

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"qrouter/nat"
)

const (
	// maxRemotes bounds the baselines. At the limit, the half that has been silent for longest is forgotten.
	maxRemotes = 4096
	// sampleLifetime is how long a remote host's RTT counts as current. A flow behind a long queue is timed less than once a second.
	sampleLifetime = 3 * time.Second
	// baselineGain is the part of a higher RTT by which a baseline rises, since the route may have changed.
	baselineGain = 16
)

// remote is what is known of the path to one remote host.
type remote struct {
	baseline, rtt       time.Duration
	firstSeen, lastSeen time.Time
}

func (r *remote) added() time.Duration { return r.rtt - r.baseline }

type remotes map[netip.Addr]*remote

// latency is what the paths to the current remote hosts show in one second.
type latency struct {
	// hosts is how many tell anything, and 0 if the rest is unknown.
	hosts int
	// added is the RTT above the baseline that nearly all of them share. It cannot be one server's fault, unless there is only one.
	added    time.Duration
	baseline time.Duration
}

func (all remotes) take(rtts nat.RemoteRTTs, now time.Time) {
	if len(all)+len(rtts) > maxRemotes {
		byAge := slices.SortedFunc(maps.Keys(all), func(a, b netip.Addr) int { return all[a].lastSeen.Compare(all[b].lastSeen) })
		for _, addr := range byAge[:len(byAge)/2] {
			delete(all, addr)
		}
	}
	for addr, rtt := range rtts {
		if all[addr] == nil {
			all[addr] = &remote{baseline: rtt, firstSeen: now}
		}
		r := all[addr]
		r.baseline = min(r.baseline, rtt)
		r.rtt = rtt
		r.lastSeen = now
	}
}

// raiseBaselines is for a moment at which the line has no queue.
func (all remotes) raiseBaselines(now time.Time) {
	for _, r := range all {
		if r.lastSeen.Equal(now) {
			r.baseline += r.added() / baselineGain
		}
	}
}

// latency takes the time since which the line has been under load without a pause.
func (all remotes) latency(now, loadedSince time.Time) latency {
	var current []*remote
	var longestQueue time.Duration
	for _, r := range all {
		if now.Sub(r.lastSeen) < sampleLifetime {
			current = append(current, r)
			longestQueue = max(longestQueue, r.added())
		}
	}
	// The baseline of a host that was first seen under this load may include the queue. Its RTT shows that there is
	// none only by being too short for it.
	current = slices.DeleteFunc(current, func(r *remote) bool {
		return longestQueue > maxGoodLatency && r.firstSeen.After(loadedSince) && r.added() < longestQueue/2 && r.rtt > longestQueue/2
	})
	if len(current) == 0 {
		return latency{}
	}
	var added, baselines []time.Duration
	for _, r := range current {
		added = append(added, r.added())
		baselines = append(baselines, r.baseline)
	}
	return latency{hosts: len(current), added: quantile(added, 0.25), baseline: quantile(baselines, 0.25)}
}

// quantile rounds down to one of the values, of which there must be some. It sorts them.
func quantile[T cmp.Ordered](values []T, q float64) T {
	slices.Sort(values)
	return values[int(q*float64(len(values)-1))]
}
