package router

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"
	"time"

	"qrouter/packet"
)

// errorLimits limits the rate of ICMP errors to one side (RFC 1812, section 4.3.2.8). Path MTU
// discovery has a limit of its own, so that no flood of other errors can break it.
type errorLimits struct{ pathMTU, others errorLimit }

func (b *errorLimits) of(icmpError packet.ICMPError) *errorLimit {
	if icmpError == packet.FragmentationNeeded {
		return &b.pathMTU
	}
	return &b.others
}

// errorLimit lets any one host use a side's whole rate. A host that has had less than a quarter of the
// rate may overdraw the side's bucket, at the cost of the hosts that have had more.
type errorLimit struct {
	side  tokenBucket
	hosts *[1024]tokenBucket
}

// slot picks a host's bucket. Any two addresses of a /22 get different ones, and others may collide.
func slot(addr netip.Addr) uint16 {
	b := addr.As16()
	return (binary.BigEndian.Uint16(b[14:]) + uint16(maphash.Bytes(slotSeed, b[:14]))) % 1024
}

var slotSeed = maphash.MakeSeed()

// errorBurst is the depth of every bucket, as a time at its rate.
const errorBurst = time.Second / 2

func (b *errorLimit) allow(to netip.Addr, perSecond int, now time.Duration) bool {
	if perSecond == 0 {
		return false
	}
	if b.hosts == nil {
		b.hosts = new([1024]tokenBucket)
	}
	host := &b.hosts[slot(to)]
	cost := time.Second / time.Duration(perSecond)
	depth := errorBurst
	if host.used(now) < errorBurst {
		depth += errorBurst
	}
	if b.side.used(now) >= depth {
		return false
	}
	b.side.consume(cost, now)
	// The host's bucket is charged beyond its depth, so that a busy host does not count as a light one
	// between two errors.
	host.consume(min(4*cost, 2*errorBurst-host.used(now)), now)
	return true
}

// tokenBucket is kept as the time at which it is full again. It polices messages and queues nothing,
// and a side has 2,048 of them, so it is no qdisc.RateLimiter.
type tokenBucket time.Duration

func (b tokenBucket) used(now time.Duration) time.Duration { return max(time.Duration(b)-now, 0) }

func (b *tokenBucket) consume(cost, now time.Duration) { *b = tokenBucket(now + b.used(now) + cost) }
