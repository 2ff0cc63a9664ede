// Package nat tracks flows, filters what comes in, and translates the LAN
// address and port of IPv4 (NAPT), as RFC 4787, 5382, 5508 and 7857 ask.
//
// A flow is one conversation, keyed as the LAN host sees it. A mapping is a WAN
// port allocated to a LAN endpoint, and lives as long as any of its flows.
//
//	outbound: find or open the flow → write its mapping as the source
//	inbound:  the port's mapping gives the LAN endpoint → find the flow, or ask the filter → write the destination
//
// The package starts no goroutine, does no I/O and reads no clock. Every "now"
// is the time since an origin of the caller's choice and never goes back.
//
// It may import packet and internal/structure.
package nat

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"qrouter/packet"
)

// Config describes a table.
type Config struct {
	// Address is what IPv4 hosts are translated to. Without one, their flows
	// are only tracked, for their class, and every packet passes.
	Address netip.Addr
	// Aliases replace Address for some destinations. The longest prefix wins.
	Aliases []Alias
	// Ports are the WAN ports and ICMP identifiers to allocate.
	Ports packet.Range
	// LowPorts adds the ports below 1024 to them. Only a host that sends from such a port gets one.
	LowPorts           bool
	Mapping, Filtering Behaviour
	Forwards           []Forward
	// Host, unless nil, shares Address with the table.
	Host Host

	// FilterIPv6 lets in only replies, and what the Pinholes allow.
	FilterIPv6 bool
	Pinholes   []Pinhole

	Limits   Limits
	Timeouts Timeouts
}

// Table holds the flows. It is not safe for concurrent use.
type Table struct {
	cfg      Config
	flows    store
	timers   timers
	mappings mappings
	contacts map[contact]uint32
	usage    usage
	accounts accounts
	devices  devices
	// originals has the LAN endpoints of the flows that the host has translated.
	originals map[ref]netip.AddrPort
	activity  [packet.NumDirections][packet.NumClasses]Activity
	quote     packet.Packet
	aliases   aliases
	pending   pendingWork
	rtts      RemoteRTTs  // or nil
	spliced   SplicedHost // or nil
	client    ClientHost  // or nil
}

// New returns an empty table. rng picks the ports that cannot be preserved, so outside of tests it
// must be unpredictable. nil gives such a source. See also Config.WithDefaults.
func New(cfg Config, rng *rand.Rand) *Table {
	if rng == nil {
		rng = rand.New(systemSource{})
	}
	t := &Table{}
	t.init(cfg.WithDefaults(), rng)
	return t
}

func (t *Table) init(cfg Config, rng *rand.Rand) {
	*t = Table{
		cfg:       cfg,
		flows:     newStore(cfg.Limits.Flows),
		mappings:  newMappings(&cfg, rng),
		contacts:  map[contact]uint32{},
		usage:     newUsage(cfg.Limits),
		accounts:  newAccounts(),
		devices:   newDevices(),
		originals: map[ref]netip.AddrPort{},
		aliases:   newAliases(cfg.Aliases),
	}
	t.spliced, _ = cfg.Host.(SplicedHost)
	t.client, _ = cfg.Host.(ClientHost)
	t.timers.flows = &t.flows
	t.timers.set(cfg.Timeouts)
}

// Len returns the number of flows.
func (t *Table) Len(now time.Duration) int {
	t.expire(now)
	return t.usage.all.flows
}

// Translates reports whether packets of p's version are translated.
func (t *Table) Translates(p *packet.Packet) bool { return t.cfg.Address.IsValid() && !p.IsIPv6() }

// Guards reports whether inbound packets of p's IP version are filtered.
func (t *Table) Guards(p *packet.Packet) bool {
	return t.Translates(p) || p.IsIPv6() && t.cfg.FilterIPv6
}

// Outbound takes a packet from a LAN host to the WAN. It sets p.Flow and
// rewrites the source. The entry is nil if the packet passes untracked.
// A packet that is refused stays as it was.
func (t *Table) Outbound(p *packet.Packet, now time.Duration) (*Entry, packet.Cause) {
	t.expire(now)
	if p.IsError() {
		return t.passError(p, packet.Upload)
	}
	p.SetFlow(packet.Upload)
	translated := t.Translates(p)
	if translated && (!translatable(p.Proto()) || p.Proto() == packet.ICMP && !p.IsQuery()) {
		return nil, packet.Unsupported
	}
	e := t.findForLAN(&p.Flow)
	if e != nil && translated && e.wanPort == 0 { // the flow is from before its network became a LAN
		t.close(e)
		e = nil
	}
	if e == nil {
		var cause packet.Cause
		e, cause = t.open(p, packet.Upload, 0)
		if e == nil {
			return nil, t.dropIfFiltered(p, cause)
		}
	}
	if translated {
		p.SetSrc(t.public(p.Flow.Remote.Addr(), e.wanPort))
	}
	if e.isRefusal(p) {
		t.close(e)
		return nil, packet.Accepted
	}
	t.refresh(e, p, packet.Upload, now)
	return e, packet.Accepted
}

// Inbound takes a packet from the WAN. It rewrites the destination and sets
// p.Flow. The entry is nil if the packet passes untracked.
// A packet that is refused stays as it was.
func (t *Table) Inbound(p *packet.Packet, now time.Duration) (*Entry, packet.Cause) {
	t.expire(now)
	if p.IsError() {
		return t.passError(p, packet.Download)
	}
	p.SetFlow(packet.Download)
	translated := t.Translates(p)
	wanPort := uint16(0)
	if translated {
		wanPort = wanPortOf(&p.Flow)
		if !t.untranslate(&p.Flow) {
			return nil, packet.Unsolicited
		}
	}
	e := t.findForLAN(&p.Flow)
	if e == nil || e.wanPort != wanPort {
		if t.Guards(p) && (!t.admits(p.Flow, wanPort) || t.hostHasPriority(p.Flow, wanPort)) {
			return nil, packet.Unsolicited
		}
		if e != nil && e.timer == closingTimer {
			t.close(e)
			e = nil
		}
	}
	if e == nil {
		var cause packet.Cause
		e, cause = t.open(p, packet.Download, wanPort)
		if e == nil {
			return nil, t.dropIfFiltered(p, cause)
		}
	}
	// The two endpoints may already have a flow through another WAN port. There can be only one flow
	// between them, so the packet is delivered, and the reply leaves by that other port.
	if e.wanPort == wanPort {
		t.refresh(e, p, packet.Download, now)
	}
	if translated {
		p.SetDst(p.Flow.LAN)
	}
	return e, packet.Accepted
}

// Serves reports whether a mapping or a forward is behind the port that p is sent to.
func (t *Table) Serves(p *packet.Packet, now time.Duration) bool {
	t.expire(now)
	if !hasPort(p.Proto()) {
		return !p.IsIPv6() && t.mappings.portless[portlessKeyOf(p.Proto(), p.Src().Addr())] != endpoint{}
	}
	return t.mappings.at(p.Proto(), p.Dst().Port()).inUse()
}

// MappedEndpoint returns the LAN endpoint of a WAN port's dynamic mapping, if it has one.
func (t *Table) MappedEndpoint(proto packet.Proto, port uint16, now time.Duration) (lan netip.AddrPort, mapped bool) {
	t.expire(now)
	held := t.mappings.at(proto, port)
	return held.key.lan.addrPort(), held.flows > 0
}

// MappedPort returns the WAN port of a LAN endpoint's dynamic mapping, if it has one for all remote hosts.
func (t *Table) MappedPort(proto packet.Proto, lan netip.AddrPort, now time.Duration) (port uint16, mapped bool) {
	t.expire(now)
	if !hasPort(proto) || !lan.Addr().Is4() {
		return 0, false
	}
	port, mapped = t.mappings.spaces[spaceOf(proto)].byKey[mappingKey{lan: endpointOf(lan)}]
	return port, mapped
}

// dropIfFiltered returns cause for a packet that has no flow, unless its IP version is neither
// translated nor filtered. It can then pass untracked.
func (t *Table) dropIfFiltered(p *packet.Packet, cause packet.Cause) packet.Cause {
	if t.Guards(p) {
		return cause
	}
	return packet.Accepted
}

// untranslate replaces the public endpoint in f.LAN by the one behind it.
func (t *Table) untranslate(f *packet.Flow) (ok bool) {
	if f.LAN.Addr() != t.addressFor(f.Remote.Addr()) {
		return false
	}
	if !hasPort(f.Proto) {
		lan, found := t.mappings.portless[portlessKeyOf(f.Proto, f.Remote.Addr())]
		f.LAN = lan.addrPort()
		return found
	}
	if t.mappings.forwardsChanged(f.Proto, f.LAN.Port()) {
		if lan, found := t.formerOwner(*f); found {
			f.LAN = lan
			return true
		}
	}
	f.LAN, ok = t.mappings.inboundOwner(f.Proto, f.LAN.Port(), f.Remote)
	return ok
}
