package router

import (
	"net"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"qrouter/internal/linux/poll"
	"qrouter/internal/structure/device"
	"qrouter/packet"
	"qrouter/qdisc"
)

// A HostRateLimit holds some LAN hosts together to a rate in one direction, with a queue of their own before the link.
// It has no effect without a Rate and a Queue.
type HostRateLimit struct {
	// Networks and MACs name the hosts. One of a device's addresses covers the whole device.
	Networks  []netip.Prefix
	MACs      []net.HardwareAddr
	Direction packet.Direction
	Rate      qdisc.Rate
	Queue     qdisc.QueueConfig
}

// rateLimits has the queues that lie before the link: see effects.go.
type rateLimits struct {
	rules []*ruleQueues // those that have had a packet
	hosts []*hostLimiter
	// hostsByDirection has the same limiters, at the indexes that a device's identity gives.
	hostsByDirection [packet.NumDirections][]*hostLimiter
	// due is when one of them next has a packet to release.
	due time.Duration
}

type hostLimiter struct {
	HostRateLimit
	limiter *qdisc.RateLimiter
}

// limiterOfHost returns the first limiter that covers p's host, or nil.
func (r *Router) limiterOfHost(p *packet.Packet, d packet.Direction) *qdisc.RateLimiter {
	host := p.Host()
	if shares, ok := device.SharesOf(host); ok {
		limiters := r.limits.hostsByDirection[d]
		if shares.Limit < 0 || shares.Limit >= len(limiters) {
			return nil
		}
		return limiters[shares.Limit].limiter
	}
	for _, l := range r.limits.hostsByDirection[d] {
		if slices.ContainsFunc(l.Networks, func(network netip.Prefix) bool { return network.Contains(host) }) {
			return l.limiter
		}
	}
	return nil
}

func (r *Router) newLimiter(cfg qdisc.RateLimit, cause packet.Cause) *qdisc.RateLimiter {
	return qdisc.NewRateLimiter(cfg, r.rng, func(p *packet.Packet) { r.discard(p, cause) })
}

// hold queues p in a limiter, and sees to it that the forwarding loop wakes up for it.
func (r *Router) hold(limiter *qdisc.RateLimiter, p *packet.Packet, now time.Duration) {
	limiter.Enqueue(p, now)
	r.limits.wakeFor(limiter, now)
}

func (l *rateLimits) wakeFor(limiter *qdisc.RateLimiter, earliest time.Duration) {
	if due, ok := limiter.Due(); ok {
		l.due = min(l.due, max(due, earliest))
	}
}

// releaseLimited passes on the packets that the rates allow by now.
func (r *Router) releaseLimited(now time.Duration) {
	r.limits.due = poll.Never
	for _, queues := range r.limits.rules {
		r.releaseRule(queues, now)
	}
	for _, l := range r.limits.hosts {
		for p := l.limiter.Dequeue(now); p != nil; p = l.limiter.Dequeue(now) {
			r.enqueue(p, l.Direction, now)
		}
		// A host limit may carry most of a fast link, so it sends in batches as the link does.
		r.limits.wakeFor(l.limiter, now+minBatchInterval)
	}
	r.flush()
}

// held returns the number of packets that wait in all these queues.
func (l *rateLimits) held() uint64 {
	packets := 0
	for _, queues := range l.rules {
		packets += queues.held()
	}
	for _, host := range l.hosts {
		packets += host.limiter.Len()
	}
	return uint64(packets)
}

// configureLimits keeps the queue of each limit that stays, even if its rate
// changes. The packets of a limit that is removed go on at once.
func (r *Router) configureLimits(rules ruleStates, hosts []HostRateLimit, now time.Duration) {
	r.configureHostLimits(hosts, now)
	r.configureRules(rules, now)
	if r.limits.held() > 0 {
		r.limits.due = now // a new rate may have brought a packet forward
	}
	r.flush()
}

func (r *Router) configureHostLimits(wanted []HostRateLimit, now time.Duration) {
	former := r.limits.hosts
	r.limits.hosts = nil
	for _, cfg := range wanted {
		if cfg.Rate <= 0 || cfg.Queue == nil || cfg.Direction >= packet.NumDirections {
			continue
		}
		limit := qdisc.RateLimit{Rate: cfg.Rate, Queue: cfg.Queue}
		i := slices.IndexFunc(former, func(old *hostLimiter) bool {
			return old.Direction == cfg.Direction && slices.Equal(old.Networks, cfg.Networks) && reflect.DeepEqual(old.MACs, cfg.MACs)
		})
		if i < 0 {
			r.limits.hosts = append(r.limits.hosts, &hostLimiter{cfg, r.newLimiter(limit, packet.HostRate)})
			continue
		}
		l := former[i]
		former = slices.Delete(former, i, i+1)
		if !reflect.DeepEqual(l.HostRateLimit, cfg) {
			l.HostRateLimit = cfg
			l.limiter.Reconfigure(limit, now)
		}
		r.limits.hosts = append(r.limits.hosts, l)
	}
	r.limits.hostsByDirection = [packet.NumDirections][]*hostLimiter{}
	for _, l := range r.limits.hosts {
		r.limits.hostsByDirection[l.Direction] = append(r.limits.hostsByDirection[l.Direction], l)
	}
	for _, l := range former {
		for p := range l.limiter.Drain(now) {
			r.enqueue(p, l.Direction, now)
		}
	}
}
