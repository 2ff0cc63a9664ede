package router

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"qrouter/classify"
	"qrouter/nat"
	"qrouter/packet"
)

// Where a Splice's host translates, its LAN hosts all have its address. Another goroutine asks conntrack
// for each flow's original endpoint, which then stands in Packet.Flow for rules, shares and queues.
//
// Until the answer comes, a flow counts as the host's own. If a rule or a rate limit names LAN hosts,
// its uploads wait for the answer instead, so that the first packet is treated like the rest.

const (
	// maxLookups bounds the flows that wait for a lookup. Others try again with their next packet.
	maxLookups = 1024
	// These bound the packets that wait for one. Beyond any of them, a packet goes on.
	maxWaiting      = 1024
	maxWaitingBytes = 1 << 20
	maxWait         = 50 * time.Millisecond
	// answersPerCall keeps each interruption of forwarding short.
	answersPerCall = 32
)

type lookups struct {
	requests     chan packet.Flow // nil unless FindOriginals runs
	holdsUploads bool
	holdQueue
}

func (c *Config) namesLANHosts() bool {
	return len(c.Ceilings) > 0 || slices.ContainsFunc(c.Rules, func(r classify.Rule) bool { return len(r.LAN)+len(r.LANDevices) > 0 })
}

// FindOriginals serves a router with a Splice until ctx is done. find is called for each flow on the
// host's addresses, on the caller's goroutine. It returns the LAN endpoint that the host's own NAT has
// replaced by the flow's, or the zero value.
func (r *Router) FindOriginals(ctx context.Context, find func(packet.Flow) netip.AddrPort) {
	requests := make(chan packet.Flow, maxLookups)
	r.do(func(time.Duration) { r.lookups.requests = requests })
	defer r.do(func(time.Duration) { r.lookups.requests = nil })
	var flows []packet.Flow
	var originals []netip.AddrPort
	for {
		select {
		case <-ctx.Done():
			return
		case f := <-requests:
			flows = append(flows, f)
			originals = append(originals, find(f))
		}
		if len(requests) == 0 || len(flows) == answersPerCall {
			r.do(func(now time.Duration) { r.setOriginals(flows, originals, now) })
			flows = flows[:0]
			originals = originals[:0]
		}
	}
}

func (r *Router) setOriginals(flows []packet.Flow, originals []netip.AddrPort, now time.Duration) {
	for i, f := range flows {
		r.table.SetOriginal(f, originals[i])
	}
	r.releaseUploads(now)
}

// requestLookup asks for a flow's original endpoint, if that is due and there is room.
func (r *Router) requestLookup(p *packet.Packet, entry *nat.Entry) {
	requests := r.lookups.requests
	if len(requests) < cap(requests) && entry.BeginLookup() {
		requests <- p.Flow
	}
}

// holdUpload reports whether it has kept a copy of p, to send when the flow's lookup has ended.
func (r *Router) holdUpload(p *packet.Packet, entry *nat.Entry, path path, now time.Duration) bool {
	l := &r.lookups
	if !l.holdsUploads || !entry.AwaitsLookup() || len(l.packets) == maxWaiting || l.bytes+p.Size() > maxWaitingBytes {
		return false
	}
	l.add(p, path, now+maxWait)
	return true
}

// releaseUploads sends the packets whose lookup has ended or has taken too long.
func (r *Router) releaseUploads(now time.Duration) {
	r.lookups.release(func(w heldPacket) bool {
		entry := r.table.Find(w.Flow)
		if entry.AwaitsLookup() && now < w.deadline {
			return false
		}
		if cause := r.sendForHost(w.Packet, entry, packet.Upload, w.DSCP(), now); cause != packet.Accepted {
			r.sendICMPError(w.Packet, cause, w.path.from, w.Src(), w.Dst(), now)
			r.countDrop(w.Packet, cause)
			r.capture(w.Packet, int(w.path.from), false, cause)
		}
		return true
	})
}

// sendForHost is sendOverLink for a packet that the host may have translated.
func (r *Router) sendForHost(p *packet.Packet, entry *nat.Entry, d packet.Direction, claimed packet.DSCP, now time.Duration) packet.Cause {
	if original, ok := r.table.Original(entry); ok {
		p.Flow.LAN = original
	}
	return r.sendOverLink(p, entry, d, claimed, now)
}
