package nat

import (
	"qrouter/internal/structure/fair"
	"qrouter/internal/structure/span"
	"qrouter/packet"
)

// Limits bound the table. At a limit new flows are refused, and no flow is evicted (RFC 5508, section
// 6).
//
// Inbound flows may fill only half of Flows and of HostFlows, so that a flood from outside cannot stop
// a LAN host from connecting. Of that half, one remote host may have three quarters and one LAN port
// seven eighths, which leaves room for other clients and services.
type Limits struct {
	Flows     int
	HostFlows int
	// HostPorts applies to each protocol.
	HostPorts int
}

type load struct{ flows, inbound int }

func (l load) full(limit int, d packet.Direction) bool {
	return l.flows >= limit || d == packet.Download && 2*l.inbound >= limit
}

// freeForInbound returns how many more flows may be opened from outside.
func (l load) freeForInbound(limit int) int { return (limit+1)/2 - l.inbound }

// hostRef is an index into usage.loads. Each flow keeps one, so it is counted off the host that it was counted on.
type hostRef uint32

type hostLoad struct {
	id hostID
	load
	ports [numSpaces]int
}

// usage counts what the table holds, and each LAN host that has a flow.
type usage struct {
	limits Limits
	all    load
	hosts  map[hostID]hostRef
	// loads[0] stays empty, and stands for any host without flows.
	loads  []hostLoad
	unused []hostRef
	// These two count only flows that were opened from outside.
	remoteHosts counter[span.Number]
	services    counter[service]
}

// service is a LAN host's protocol and port.
type service struct {
	host span.Number
	rest uint64
}

func (k *key) service() service { return service{k.lan, k.rest >> 16} }

// remoteHost returns the remote address, or in IPv6 its /64, all of which one machine can use.
func (k *key) remoteHost() span.Number {
	if k.remote.High != 0 {
		return span.Number{High: k.remote.High}
	}
	return k.remote
}

type counter[K comparable] map[K]int

func (t counter[K]) add(k K, n int) {
	t[k] += n
	if t[k] == 0 {
		delete(t, k)
	}
}

func newUsage(limits Limits) usage {
	return usage{
		limits:      limits,
		hosts:       map[hostID]hostRef{},
		loads:       make([]hostLoad, 1),
		remoteHosts: counter[span.Number]{},
		services:    counter[service]{},
	}
}

func (u *usage) roomForFlow(k *key, id hostID, d packet.Direction) packet.Cause {
	host := &u.loads[u.hosts[id]]
	switch {
	case u.all.full(u.limits.Flows, d):
		return packet.TableFull
	case host.full(u.limits.HostFlows, d):
		return packet.HostLimit
	case d == packet.Upload:
		return packet.Accepted
	}
	free := min(u.all.freeForInbound(u.limits.Flows), host.freeForInbound(u.limits.HostFlows))
	if !fair.MayTake(u.remoteHosts[k.remoteHost()], free) || u.services[k.service()] >= 7*free {
		return packet.HostLimit
	}
	return packet.Accepted
}

func (u *usage) roomForPort(id hostID, proto packet.Proto) bool {
	return u.loads[u.hosts[id]].ports[spaceOf(proto)] < u.limits.HostPorts
}

// hostOf returns the identity of the host that a flow is counted on.
func (u *usage) hostOf(e *Entry) hostID { return u.loads[e.host].id }

// add counts a new flow on a host, and with it a WAN port if the flow is the first on that port.
func (u *usage) add(e *Entry, id hostID, withPort bool) {
	e.host = u.hosts[id]
	if e.host == 0 {
		e.host = u.newHost(id)
	}
	u.count(e, 1, withPort)
}

func (u *usage) newHost(id hostID) hostRef {
	if len(u.unused) == 0 {
		u.unused = append(u.unused, hostRef(len(u.loads)))
		u.loads = append(u.loads, hostLoad{})
	}
	last := len(u.unused) - 1
	ref := u.unused[last]
	u.unused = u.unused[:last]
	u.loads[ref] = hostLoad{id: id}
	u.hosts[id] = ref
	return ref
}

// remove undoes add. withPort says that the flow was the last on its WAN port.
func (u *usage) remove(e *Entry, withPort bool) {
	u.count(e, -1, withPort)
	if u.loads[e.host].flows == 0 {
		delete(u.hosts, u.hostOf(e))
		u.unused = append(u.unused, e.host)
	}
}

func (u *usage) count(e *Entry, n int, withPort bool) {
	host := &u.loads[e.host]
	host.flows += n
	u.all.flows += n
	if e.openedBy == packet.Download {
		host.inbound += n
		u.all.inbound += n
		u.remoteHosts.add(e.key.remoteHost(), n)
		u.services.add(e.key.service(), n)
	}
	if withPort {
		host.ports[spaceOf(e.proto())] += n
	}
}
