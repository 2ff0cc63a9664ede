package qdisc

import (
	"net/netip"

	"qrouter/packet"
)

// hostShare keeps a LAN host from taking the link by marking its own packets.
//
// The share is above a half, so only one host can be past it. That one is found
// without a table, by the majority vote of Boyer and Moore: while another host
// waits, a byte of the leader's adds 1 − share to its debt, and anyone else's
// takes share off. With no debt left, the next host to be served in a class
// that it claimed is the leader.
//
// A leader that owes too much has to let the others go first. Those turns are
// outside the scheduler's books, so its weights still order the leader's own classes.
type hostShare struct {
	share  float64
	queues [packet.NumClasses]HostAware // nil for a queue that cannot tell

	leader netip.Addr
	debt   float64
	// unmarkedBytes is how many of the leader's unmarked bytes still count.
	unmarkedBytes int
	last          packet.Class // that had an owed turn
}

const (
	// maxDebt lets a short burst of marked packets through without a pause.
	maxDebt = typicalPacket
	// Unmarked bytes count, or a host could add its part of best effort to the
	// limit. But a marked one makes only so many count: a call must not hold a
	// download to the limit beside a class to which the owner gave less weight.
	unmarkedPerMarkedByte = 4
	maxUnmarkedBytes      = 16 * typicalPacket
	typicalPacket         = 1500
)

func (c *hostShare) configure(share float64, queues *Queues) {
	if share != c.share {
		*c = hostShare{share: share}
	}
	for class, queue := range queues {
		c.queues[class], _ = queue.(HostAware)
	}
}

func (c *hostShare) holdsOthers(class packet.Class, host netip.Addr, waiting ClassSet) bool {
	return waiting.Has(class) && c.queues[class] != nil && c.queues[class].HoldsOthers(host)
}

func (c *hostShare) contested(host netip.Addr, waiting ClassSet) bool {
	for class := range packet.NumClasses {
		if c.holdsOthers(class, host, waiting) {
			return true
		}
	}
	return false
}

// mustYield reports whether the leader must give way, and to which class.
func (c *hostShare) mustYield(waiting ClassSet) (class packet.Class, yield bool) {
	if c.debt <= maxDebt {
		return 0, false
	}
	for range packet.NumClasses {
		c.last = (c.last + 1) % packet.NumClasses
		if c.holdsOthers(c.last, c.leader, waiting) {
			return c.last, true
		}
	}
	return 0, false
}

// served notes a packet that has left its queue.
func (c *hostShare) served(p *packet.Packet, bytes int, waiting ClassSet) {
	claimed := p.Claimed()
	if c.share == 0 || !claimed && c.debt == 0 && c.unmarkedBytes == 0 {
		return
	}
	host := p.Host()
	if host != c.leader {
		c.debt = max(c.debt-c.share*float64(bytes), 0)
		if c.debt > 0 || !claimed {
			return
		}
		c.leader = host
		c.unmarkedBytes = 0
	}
	switch {
	case claimed:
		c.unmarkedBytes = min(c.unmarkedBytes+unmarkedPerMarkedByte*bytes, maxUnmarkedBytes)
	case p.Class == packet.BestEffort:
		bytes = min(bytes, c.unmarkedBytes)
		c.unmarkedBytes -= bytes
	default:
		return // the owner's choice
	}
	if waiting != 0 && c.contested(host, waiting) {
		c.debt = min(c.debt+(1-c.share)*float64(bytes), maxDebt+packet.MaxLen)
	}
}
