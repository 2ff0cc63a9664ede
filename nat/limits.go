package nat

import (
	"qrouter/internal/span"
	"qrouter/packet"
)

// Limits bound the table. At a limit new flows are refused, and no flow makes
// way for another (RFC 5508, section 6).
//
// Flows that were opened from outside may fill half of either limit on flows,
// so that nobody out there can shut a LAN host in.
type Limits struct {
	Flows     int
	HostFlows int
	// HostPorts applies to each protocol.
	HostPorts int
}

type load struct{ flows, fromOutside int }

func (l load) full(limit int, d packet.Direction) bool {
	return l.flows >= limit || d == packet.Download && 2*l.fromOutside >= limit
}

type hostLoad struct {
	load
	ports [numSpaces]int
}

// usage counts what the table holds, and each LAN host that has a flow.
type usage struct {
	limits Limits
	all    load
	hosts  map[span.Number]hostLoad
}

func newUsage(limits Limits) usage { return usage{limits: limits, hosts: map[span.Number]hostLoad{}} }

func (u *usage) roomForFlow(host span.Number, d packet.Direction) packet.Cause {
	switch {
	case u.all.full(u.limits.Flows, d):
		return packet.TableFull
	case u.hosts[host].full(u.limits.HostFlows, d):
		return packet.HostLimit
	}
	return packet.Accepted
}

func (u *usage) roomForPort(host span.Number, proto packet.Proto) bool {
	return u.hosts[host].ports[spaceOf(proto)] < u.limits.HostPorts
}

// count adds or, with n = −1, removes a flow, and the port that comes or goes with it.
func (u *usage) count(e *Entry, n int, withPort bool) {
	host := u.hosts[e.key.lan]
	host.flows += n
	u.all.flows += n
	if e.openedBy == packet.Download {
		host.fromOutside += n
		u.all.fromOutside += n
	}
	if withPort {
		host.ports[spaceOf(e.proto())] += n
	}
	if host.flows == 0 {
		delete(u.hosts, e.key.lan)
	} else {
		u.hosts[e.key.lan] = host
	}
}
