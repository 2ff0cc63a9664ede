// Package membership is an IGMP and MLD proxy (RFC 4605). It is the querier on each LAN, and on the
// WAN it is one host that joins all that the LANs have joined. It does no I/O and reads no clock.
//
// It tracks each host's filter explicitly, so a leave acts at once and a host can be held to a limit.
//
// It may import packet and internal/structure.
package membership

import (
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"qrouter/internal/structure/fair"
	"qrouter/packet"
)

// The timers are the defaults of RFC 3376, section 8.
const (
	robustness            = 2
	queryInterval         = 125 * time.Second
	queryResponseInterval = 10 * time.Second
	membershipInterval    = robustness*queryInterval + queryResponseInterval
	// repeatAfter is the interval between the copies of a state change, and the response time of a query
	// after a leave.
	repeatAfter = time.Second
	// answerAfter delays the answer to a query, so that a flood of queries causes few reports.
	answerAfter = 100 * time.Millisecond
	never       = time.Duration(math.MaxInt64)
)

// The limits on sources. Those of one group fit into one report.
const (
	MaxHostSources  = 32
	MaxGroupSources = 64
)

// Config describes a proxy. Side 0 is the WAN.
type Config struct {
	// Own has each side's addresses, of IPv4 and IPv6. A side may lack either.
	Own [][2]netip.Addr
	// MaxMemberships bounds the pairs of a host and a group, and MaxHostGroups one host's.
	MaxMemberships, MaxHostGroups int
	Send                          func(side int, p *packet.Packet)
}

// Proxy is not safe for concurrent use.
type Proxy struct {
	Config
	groups      map[netip.Addr]*group
	held        map[host]int
	memberships int
	queries     int
	nextQuery   time.Duration
	// oldQuerier is, for IGMP and for MLD, until when the WAN's querier needs IGMPv2 or MLDv1 reports.
	oldQuerier [len(protocols)]time.Duration
	due        time.Duration
}

type host struct {
	side int
	addr netip.Addr
}

type member struct {
	Filter
	expires time.Duration
}

type group struct {
	members map[host]member
	// wanted is the union of the members' filters on each side. At the WAN's index it is the union over
	// all sides.
	wanted []Filter
	// oldHosts is until when there may be IGMPv2 or MLDv1 hosts, which suppress their report if another
	// host has sent one.
	oldHosts time.Duration
	// The timers for repeating a state change to the WAN, for answering the WAN's query, and for querying
	// a LAN again.
	repeat, answer, requery time.Duration
	requerySide             int
}

// New returns a proxy that begins with a general query.
func New(cfg Config) *Proxy {
	return &Proxy{Config: cfg, groups: map[netip.Addr]*group{}, held: map[host]int{}}
}

// Routable reports whether an address is a group beyond the link.
func Routable(group netip.Addr) bool {
	const linkScope = 2
	return group.IsMulticast() && !group.Is4In6() && !group.IsLinkLocalMulticast() && (group.Is4() || group.As16()[1]&0xf > linkScope)
}

// Wants reports whether a LAN has joined a group for a source.
func (p *Proxy) Wants(side int, group, source netip.Addr) bool {
	g := p.groups[group]
	return g != nil && g.wanted[side].wants(source)
}

// Receive takes a packet that IsMessage.
func (p *Proxy) Receive(from int, pkt *packet.Packet, now time.Duration) packet.Cause {
	src := pkt.Src().Addr()
	version := versionOf(src)
	if pkt.IsFragment() || pkt.TTL() != 1 || sum(src, pkt.Dst().Addr(), pkt.ICMP()) != 0xffff {
		return packet.Malformed
	}
	m, ok := protocols[version].parse(pkt.ICMP())
	switch {
	case !ok:
		return packet.Malformed
	case from == 0 && m.query.IsValid():
		p.handleQuery(m, now)
	case from > 0:
		cause := packet.Accepted
		for _, r := range m.records {
			if Routable(r.group) && r.group.Is4() == src.Is4() {
				cause = max(cause, p.handleRecord(host{from, src}, r, m.isOld, now))
			}
		}
		return cause
	}
	return packet.Accepted
}

func (p *Proxy) handleQuery(m message, now time.Duration) {
	if m.isOld && m.query.IsUnspecified() {
		p.oldQuerier[versionOf(m.query)] = now + membershipInterval
	}
	ask := func(g *group) {
		g.answer = min(g.answer, now+answerAfter)
		p.due = min(p.due, now+answerAfter)
	}
	g := p.groups[m.query]
	if g != nil {
		ask(g)
	} else if m.query.IsUnspecified() {
		for addr, g := range p.groups {
			if addr.Is4() == m.query.Is4() {
				ask(g)
			}
		}
	}
}

func (r record) applyTo(was Filter) Filter {
	listed := newFilter(false, r.sources)
	switch r.kind {
	case isInclude, toInclude:
		return listed
	case isExclude, toExclude:
		return listed.inverse()
	case allow:
		return was.or(listed)
	case block:
		return was.without(listed)
	}
	return was
}

func (p *Proxy) handleRecord(h host, r record, isOld bool, now time.Duration) packet.Cause {
	g := p.groups[r.group]
	if g == nil {
		g = &group{members: map[host]member{}, wanted: make([]Filter, len(p.Own)), repeat: never, answer: never, requery: never}
	}
	was, known := g.members[h]
	filter := r.applyTo(was.Filter)
	if isOld {
		g.oldHosts = now + membershipInterval
	}
	switch {
	case len(filter.Sources) > MaxHostSources || !g.hasRoomFor(filter), !known && !filter.isEmpty() && p.held[h] >= p.MaxHostGroups:
		return packet.HostLimit
	case !known && filter.isEmpty():
		return packet.Accepted
	case !known && (!fair.MayTake(p.held[h], p.MaxMemberships-p.memberships) || len(p.groups) >= 2*p.MaxMemberships):
		return packet.TableFull
	case !known:
		p.groups[r.group] = g
		p.count(h, 1)
	}
	lessIsWanted := !was.without(filter).isEmpty()
	switch {
	case filter.isEmpty() && now < g.oldHosts: // others may have suppressed their reports, so the filter stays until they can answer a query
		g.members[h] = member{was.Filter, min(was.expires, now+robustness*repeatAfter)}
	case filter.isEmpty():
		delete(g.members, h)
		p.count(h, -1)
	default:
		g.members[h] = member{filter, now + membershipInterval}
	}
	p.due = min(p.due, now+repeatAfter)
	if lessIsWanted && (g.requery == never || g.requerySide != h.side) {
		g.requery = now + repeatAfter
		g.requerySide = h.side
		p.sendQuery(h.side, r.group, repeatAfter)
	}
	p.mergeFilters(r.group, g, now)
	return packet.Accepted
}

// hasRoomFor counts the sources of all members, so that no later leave can make the sum too long.
func (g *group) hasRoomFor(filter Filter) bool {
	if len(filter.Sources) == 0 {
		return true
	}
	all := slices.Clone(filter.Sources)
	for _, m := range g.members {
		all = append(all, m.Sources...)
	}
	return len(newFilter(false, all).Sources) <= MaxGroupSources
}

func (p *Proxy) count(h host, n int) {
	p.memberships += n
	p.held[h] += n
	if p.held[h] == 0 {
		delete(p.held, h)
	}
}

// mergeFilters recomputes g.wanted after a change of the members, and reports any change to the WAN.
func (p *Proxy) mergeFilters(addr netip.Addr, g *group, now time.Duration) {
	before := g.wanted[0]
	clear(g.wanted)
	for h, m := range g.members {
		g.wanted[h.side] = g.wanted[h.side].or(m.Filter)
	}
	for _, lan := range g.wanted[1:] {
		g.wanted[0] = g.wanted[0].or(lan)
	}
	if !g.wanted[0].equal(before) {
		g.repeat = now + repeatAfter
		p.due = min(p.due, now+repeatAfter)
		p.report(versionOf(addr), []record{g.record(addr, toInclude)}, now)
	}
}

// record takes isInclude or toInclude. A change states the whole filter, so none depends on the one before.
func (g *group) record(addr netip.Addr, kind byte) record {
	if g.wanted[0].Exclude {
		kind++
	}
	return record{kind, addr, g.wanted[0].Sources}
}

func (p *Proxy) send(side int, to netip.Addr, body []byte) {
	own := p.Own[side][versionOf(to)]
	if own.IsValid() {
		p.Send(side, wrap(own, to, body))
	}
}

func (p *Proxy) sendQuery(side int, group netip.Addr, maxResponse time.Duration) {
	d := &protocols[versionOf(group)]
	to := group
	if group.IsUnspecified() {
		to = d.allHosts
	}
	p.send(side, to, d.queryFor(group, maxResponse))
}

func (p *Proxy) report(version int, records []record, now time.Duration) {
	d := &protocols[version]
	if now >= p.oldQuerier[version] {
		for _, body := range d.reportsOf(records) {
			p.send(0, d.reports, body)
		}
		return
	}
	for _, r := range records {
		if r.kind == toInclude && len(r.sources) == 0 {
			p.send(0, d.allRouters, d.oldMessage(d.oldLeave, r.group))
		} else {
			p.send(0, r.group, d.oldMessage(d.oldReport, r.group))
		}
	}
}

// Advance does what is due, and returns when there is more.
func (p *Proxy) Advance(now time.Duration) (next time.Duration) {
	if now < p.due {
		return p.due
	}
	if now >= p.nextQuery {
		p.queryAll(now)
	}
	p.due = p.nextQuery
	var records [len(protocols)][]record
	for addr, g := range p.groups {
		records[versionOf(addr)] = append(records[versionOf(addr)], p.runTimers(addr, g, now)...)
	}
	for version, some := range records {
		p.report(version, some, now)
	}
	p.due = max(p.due, now+answerAfter) // visiting every group is too slow to do for each packet
	return p.due
}

// queryAll sends general queries. The first ones come quickly, so that memberships are soon learnt
// again after a restart.
func (p *Proxy) queryAll(now time.Duration) {
	maxResponse := queryResponseInterval
	p.queries++
	p.nextQuery = now + queryInterval
	if p.queries <= robustness {
		maxResponse = repeatAfter
		p.nextQuery = now + 2*repeatAfter
	}
	for side := 1; side < len(p.Own); side++ {
		p.sendQuery(side, netip.IPv4Unspecified(), maxResponse)
		p.sendQuery(side, netip.IPv6Unspecified(), maxResponse)
	}
}

func (p *Proxy) runTimers(addr netip.Addr, g *group, now time.Duration) (records []record) {
	members := len(g.members)
	for h, m := range g.members {
		if m.expires <= now {
			delete(g.members, h)
			p.count(h, -1)
		} else {
			p.due = min(p.due, m.expires)
		}
	}
	if len(g.members) < members {
		p.mergeFilters(addr, g, now)
	}
	if g.requery <= now {
		g.requery = never
		p.sendQuery(g.requerySide, addr, repeatAfter)
	}
	if g.repeat <= now {
		g.repeat = never
		records = append(records, g.record(addr, toInclude))
	}
	if g.answer <= now {
		g.answer = never
		if len(g.members) > 0 {
			records = append(records, g.record(addr, isInclude))
		}
	}
	p.due = min(p.due, g.requery, g.repeat, g.answer)
	if len(g.members) == 0 && g.repeat == never && g.requery == never {
		delete(p.groups, addr)
	}
	return records
}

// Each calls f for each group and LAN that has members, in order.
func (p *Proxy) Each(f func(group netip.Addr, side, members int, wanted Filter)) {
	for _, addr := range slices.SortedFunc(maps.Keys(p.groups), netip.Addr.Compare) {
		members := make([]int, len(p.Own))
		for h := range p.groups[addr].members {
			members[h.side]++
		}
		for side, n := range members {
			if n > 0 {
				f(addr, side, n, p.groups[addr].wanted[side])
			}
		}
	}
}
