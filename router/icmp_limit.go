package router

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"
	"time"

	"qrouter/packet"
)

// errorLimits limits the errors sent to one side (RFC 1812, section 4.3.2.8).
// Path MTU discovery has its own, so that no flood of other errors can break it.
type errorLimits struct{ pathMTU, others errorLimit }

func (b *errorLimits) of(icmpError packet.ICMPError) *errorLimit {
	if icmpError == packet.FragmentationNeeded {
		return &b.pathMTU
	}
	return &b.others
}

// errorLimit lets any host spend all of a side's budget. A host that has had
// less than a quarter of the rate may overdraw it, at the cost of those that have more.
type errorLimit struct {
	side  tokenBucket
	hosts *[1024]tokenBucket
}

// slot differs for any two addresses of a /22. Others share one by chance.
func slot(addr netip.Addr) uint16 {
	b := addr.As16()
	return (binary.BigEndian.Uint16(b[14:]) + uint16(maphash.Bytes(slotSeed, b[:14]))) % 1024
}

var slotSeed = maphash.MakeSeed()

// errorBurst is the depth of every budget, as time at its rate.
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
	// Going on past the burst keeps a busy host from counting as modest between two errors.
	host.consume(min(4*cost, 2*errorBurst-host.used(now)), now)
	return true
}

// tokenBucket is a token bucket, kept as the time at which it is full again.
type tokenBucket time.Duration

func (b tokenBucket) used(now time.Duration) time.Duration { return max(time.Duration(b)-now, 0) }

func (b *tokenBucket) consume(cost, now time.Duration) { *b = tokenBucket(now + b.used(now) + cost) }
