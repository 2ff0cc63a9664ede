package queue

import (
	"net/netip"
	"time"

	"github.com/pion/rtcp"

	"qrouter/internal/structure/fair"
	"qrouter/packet"
)

// The paper assumes one loss ratio for all receivers of a layer. Here that is the median of their
// reports, so that a single receiver cannot take a layer from the rest.

const (
	maxReceivers = 64
	// receiverTimeout is three of RTCP's usual intervals.
	receiverTimeout = 15 * time.Second
)

// receivers is the state of a multicast stream's receivers.
type receivers struct {
	sender, group netip.Addr
	sentAt        time.Duration
	members       []groupMember
}

// groupMember is one receiver. It is identified by its SSRC too, since receivers behind one NAT share
// an address.
type groupMember struct {
	reporter
	addr netip.Addr
	ssrc uint32
	loss float64
}

// multicastEnds returns no group for a unicast flow.
func multicastEnds(f *packet.Flow) (sender, group netip.Addr) {
	switch {
	case f.LAN.Addr().IsMulticast():
		return f.Remote.Addr(), f.LAN.Addr()
	case f.Remote.Addr().IsMulticast():
		return f.LAN.Addr(), f.Remote.Addr()
	}
	return f.LAN.Addr(), netip.Addr{}
}

// reporterOf returns who has sent a report to the stream's sender or group, if it went there.
func (a *receivers) reporterOf(f *packet.Flow) (addr netip.Addr, ok bool) {
	lan := f.LAN.Addr()
	remote := f.Remote.Addr()
	switch {
	case remote == a.sender || remote == a.group:
		return lan, true
	case lan == a.sender || lan == a.group:
		return remote, true
	}
	return addr, false
}

// find returns the receiver. It adds a new one but returns nil for it, because the period that a first
// report covers is unknown.
func (a *receivers) find(addr netip.Addr, ssrc uint32, report rtcp.ReceptionReport, now time.Duration) *groupMember {
	kept := a.members[:0]
	held := 0
	for _, l := range a.members {
		if now-l.reportedAt < receiverTimeout {
			kept = append(kept, l)
		}
	}
	a.members = kept
	for i := range kept {
		if kept[i].addr == addr && kept[i].ssrc == ssrc {
			return &kept[i]
		} else if kept[i].addr == addr {
			held++
		}
	}
	if fair.MayTake(held, maxReceivers-len(kept)) {
		a.members = append(kept, groupMember{reporter: reporter{uint16(report.LastSequenceNumber), now}, addr: addr, ssrc: ssrc})
	}
	return nil
}

// mostLose reports whether more than half have reported that much loss since a time.
func (a *receivers) mostLose(threshold float64, since time.Duration) bool {
	losing := 0
	for _, l := range a.members {
		if l.loss >= threshold && l.reportedAt >= since {
			losing++
		}
	}
	return 2*losing > len(a.members)
}
