package router

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"
	"time"

	"qrouter/packet"
)

// errorBudgets limits the errors sent to one side (RFC 1812, section 4.3.2.8).
// Path MTU discovery has its own, so that no flood of other errors can break it.
type errorBudgets struct{ pathMTU, others sharedBudget }

func (b *errorBudgets) of(complaint packet.Complaint) *sharedBudget {
	if complaint == packet.FragmentationNeeded {
		return &b.pathMTU
	}
	return &b.others
}

// sharedBudget lets any host spend all of a side's budget. A host that has had
// less than a quarter of the rate may overdraw it, at the cost of those that have more.
type sharedBudget struct {
	side  budget
	hosts *[1024]budget
}

// slot differs for any two addresses of a /22. Others share one by chance.
func slot(addr netip.Addr) uint16 {
	b := addr.As16()
	return (binary.BigEndian.Uint16(b[14:]) + uint16(maphash.Bytes(budgetSeed, b[:14]))) % 1024
}

var budgetSeed = maphash.MakeSeed()

// burst is the depth of every budget, as time at its rate.
const burst = time.Second / 2

func (b *sharedBudget) spend(to netip.Addr, perSecond int, now time.Duration) bool {
	if perSecond == 0 {
		return false
	}
	if b.hosts == nil {
		b.hosts = new([1024]budget)
	}
	host, cost := &b.hosts[slot(to)], time.Second/time.Duration(perSecond)
	depth := burst
	if host.spent(now) < burst {
		depth += burst
	}
	if b.side.spent(now) >= depth {
		return false
	}
	b.side.spend(cost, now)
	// Going on past the burst keeps a busy host from counting as modest between two errors.
	host.spend(min(4*cost, 2*burst-host.spent(now)), now)
	return true
}

// budget is a token bucket, kept as the time at which it is full again.
type budget time.Duration

func (b budget) spent(now time.Duration) time.Duration { return max(time.Duration(b)-now, 0) }

func (b *budget) spend(cost, now time.Duration) { *b = budget(now + b.spent(now) + cost) }
