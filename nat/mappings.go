package nat

import (
	"math/rand/v2"
	"net/netip"

	"qrouter/packet"
)

// endpoint is an IPv4 address and port, without netip's pointer.
type endpoint struct {
	addr [4]byte
	port uint16
}

func endpointOf(e netip.AddrPort) endpoint { return endpoint{e.Addr().As4(), e.Port()} }

func (e endpoint) addrPort() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4(e.addr), e.port)
}

// mappingKey is what flows that share a WAN port have in common.
type mappingKey struct{ lan, remote endpoint }

// mapping is the state of one WAN port. Three kinds of flow can use it at once, if no other port was
// free or the settings have changed. Their remote endpoints then tell them apart.
type mapping struct {
	key mappingKey
	// flows counts those of the dynamic mapping in key. pinned and viaForward count the entries with those
	// flags.
	flows, pinned, viaForward uint32
	forwarded                 bool // a port forward, not the key, decides where a new inbound flow goes
	overlaps                  bool // the port was forwarded already when the key got it
}

// allocated reports whether the port has flows other than those of a port forward.
func (m *mapping) allocated() bool { return m.flows+m.pinned > 0 }

func (m *mapping) inUse() bool { return m.allocated() || m.viaForward > 0 || m.forwarded }

// pinnedKey finds a pinned flow for an inbound packet, since the port's mapping does not lead to it.
type pinnedKey struct {
	wanPort uint16
	remote  endpoint
}

// Each protocol has ports of its own (RFC 7857, section 5).
const (
	tcpSpace = iota
	udpSpace
	icmpSpace
	numSpaces
)

// hasPort counts an ICMP identifier as a port.
func hasPort(proto packet.Proto) bool {
	return proto == packet.TCP || proto == packet.UDP || proto == packet.ICMP
}

func spaceOf(proto packet.Proto) int {
	switch proto {
	case packet.TCP:
		return tcpSpace
	case packet.UDP:
		return udpSpace
	}
	return icmpSpace
}

type portSpace struct {
	byPort *[1 << 16]mapping
	byKey  map[mappingKey]uint16
	free   *portSet
	// spare has the pool's forwarded ports that are not allocated. They are used when none is free, as
	// when all are forwarded to a DMZ host.
	spare    *portSet
	forwards []Forward
	pinned   map[pinnedKey]endpoint
	// former are forwards that have been removed, and may still have flows.
	former []Forward
}

// mappings allocates WAN ports. Port 0 stands for none.
type mappings struct {
	spaces    [numSpaces]portSpace
	portless  map[portlessKey]endpoint
	behaviour Behaviour
	pool      portPool
	host      Host
	rand      *rand.Rand
}

func newMappings(cfg *Config, rng *rand.Rand) mappings {
	m := mappings{behaviour: cfg.Mapping, pool: cfg.pool(), host: cfg.Host, rand: rng, portless: map[portlessKey]endpoint{}}
	for i := range m.spaces {
		m.spaces[i] = portSpace{
			byPort: new([1 << 16]mapping), byKey: map[mappingKey]uint16{}, pinned: map[pinnedKey]endpoint{},
			free: newPortSet(m.pool), spare: &portSet{},
		}
	}
	m.reassign(m.pool, cfg.Forwards)
	return m
}

func (m *mappings) at(proto packet.Proto, port uint16) *mapping {
	return &m.spaces[spaceOf(proto)].byPort[port]
}

func (m *mappings) keyOf(f packet.Flow) mappingKey {
	return mappingKey{endpointOf(f.LAN), m.behaviour.reduce(endpointOf(f.Remote))}
}

// existing returns the WAN port that a new outbound flow reuses, or 0. The target of a port forward
// sends from the forwarded port, so that peers see one endpoint.
func (m *mappings) existing(f packet.Flow) uint16 {
	space := &m.spaces[spaceOf(f.Proto)]
	for i := range space.forwards {
		forward := &space.forwards[i]
		port := forward.Ports.First + (f.LAN.Port() - forward.To.Port())
		if forward.To.Addr() == f.LAN.Addr() && forward.Ports.Contains(port) && m.isForwardedTo(f, port) {
			return port
		}
	}
	return m.mappedPort(f)
}

// isForwardedTo reports whether a port forward leads from a WAN port to f's LAN endpoint, for f's remote host.
func (m *mappings) isForwardedTo(f packet.Flow, port uint16) bool {
	if !m.at(f.Proto, port).forwarded {
		return false
	}
	lan, _ := m.owner(f.Proto, port, f.Remote.Addr())
	return lan == f.LAN
}

// mappedPort returns the port of f's mapping, or 0 if there is none or the port is no longer available
// for new flows.
func (m *mappings) mappedPort(f packet.Flow) uint16 {
	port := m.spaces[spaceOf(f.Proto)].byKey[m.keyOf(f)]
	held := m.at(f.Proto, port)
	if m.pool.contains(port) && (!held.forwarded || held.overlaps) {
		return port
	}
	return 0
}

// forwardsChanged reports whether a port may have flows that the current forwards do not lead to.
func (m *mappings) forwardsChanged(proto packet.Proto, port uint16) bool {
	held := m.at(proto, port)
	return held.forwarded && held.flows > 0 || held.viaForward > 0 && len(m.spaces[spaceOf(proto)].former) > 0
}

// claimAttempts bounds the search for a port that the host does not use.
const claimAttempts = 16

// take allocates a port for f, or returns 0. The caller then calls hold.
func (m *mappings) take(f packet.Flow, usable func(port uint16) bool) uint16 {
	space := &m.spaces[spaceOf(f.Proto)]
	for _, wellKnown := range [...]bool{true, false} {
		// Servers trust well-known ports more, so those go only to hosts that sent from one.
		if wellKnown && !isWellKnown(f.LAN.Port()) && !isWellKnown(m.pool.ports.Last) {
			continue
		}
		for _, set := range [...]*portSet{space.free, space.spare} {
			port := m.takeFrom(set, wellKnown, f, usable)
			if port != 0 {
				return port
			}
		}
	}
	return 0
}

func (m *mappings) takeFrom(free *portSet, wellKnown bool, f packet.Flow, usable func(port uint16) bool) uint16 {
	// Refused ports stay out of the set until the search ends, so that none is drawn twice.
	refused := make([]uint16, 0, claimAttempts)
	var found uint16
	for len(refused) < claimAttempts {
		port := free.take(f.LAN.Port(), wellKnown, m.rand)
		if port == 0 || !m.isForwardedTo(f, port) && usable(port) && m.claim(f.Proto, port) {
			found = port
			break
		}
		refused = append(refused, port)
	}
	for _, port := range refused {
		free.put(port)
	}
	return found
}

func (m *mappings) claim(proto packet.Proto, port uint16) bool {
	return m.host == nil || m.host.Claim(proto, port)
}

func (m *mappings) assign(f packet.Flow, port uint16) {
	held := m.at(f.Proto, port)
	held.key = m.keyOf(f)
	held.overlaps = held.forwarded
	m.spaces[spaceOf(f.Proto)].byKey[m.keyOf(f)] = port
}

// restore maps a port to a flow that had it before a restart, and reports whether the settings allow
// that. The caller then calls hold.
func (m *mappings) restore(f packet.Flow, port uint16) bool {
	space := &m.spaces[spaceOf(f.Proto)]
	if m.isForwardedTo(f, port) {
		return true
	}
	// While ports are free, a mapping does not take a forwarded one.
	available := space.free.remove(port) || !space.free.has(isWellKnown(port)) && space.spare.remove(port)
	if available && m.claim(f.Proto, port) && space.byKey[m.keyOf(f)] == 0 {
		m.assign(f, port)
		return true
	}
	held := m.at(f.Proto, port)
	return held.flows > 0 && held.key.lan.addrPort() == f.LAN
}

// hold counts a flow on its port, and reports whether it is the first of a dynamic mapping.
func (m *mappings) hold(e *Entry) bool {
	if !hasPort(e.proto()) {
		m.portless[portlessKeyOf(e.proto(), e.key.remote.Addr())] = endpointOf(e.flow().LAN)
		return false
	}
	held := m.at(e.proto(), e.wanPort)
	if e.pinned {
		held.pinned++
		m.spaces[spaceOf(e.proto())].spare.remove(e.wanPort)
		m.spaces[spaceOf(e.proto())].pinned[pinnedKey{e.wanPort, endpointOf(e.flow().Remote)}] = endpointOf(e.flow().LAN)
		return false
	}
	e.viaForward = m.isForwardedTo(e.flow(), e.wanPort)
	if e.viaForward {
		held.viaForward++
		return false
	}
	held.flows++
	return held.flows == 1
}

// release undoes hold, and reports whether the flow was the last of a dynamic mapping.
func (m *mappings) release(e *Entry) (ended bool) {
	if !hasPort(e.proto()) {
		delete(m.portless, portlessKeyOf(e.proto(), e.key.remote.Addr()))
		return false
	}
	space := &m.spaces[spaceOf(e.proto())]
	held := m.at(e.proto(), e.wanPort)
	switch {
	case e.pinned:
		held.pinned--
		delete(space.pinned, pinnedKey{e.wanPort, endpointOf(e.flow().Remote)})
	case e.viaForward:
		held.viaForward--
	default:
		held.flows--
		ended = held.flows == 0
		if ended && space.byKey[held.key] == e.wanPort { // Rebind may have given the key another port
			delete(space.byKey, held.key)
		}
	}
	switch {
	case !held.inUse():
		m.putBack(space.free, e)
	case held.forwarded && !e.viaForward && !held.allocated():
		m.putBack(space.spare, e)
	}
	return ended
}

// putBack makes the port of a flow that has ended available again.
func (m *mappings) putBack(set *portSet, e *Entry) {
	if m.pool.contains(e.wanPort) {
		set.put(e.wanPort)
	}
	if m.host != nil {
		m.host.Release(e.proto(), e.wanPort)
	}
}

// inboundOwner is owner for an inbound packet, which may belong to a pinned flow.
func (m *mappings) inboundOwner(proto packet.Proto, port uint16, remote netip.AddrPort) (netip.AddrPort, bool) {
	if m.at(proto, port).pinned > 0 {
		if lan, ok := m.spaces[spaceOf(proto)].pinned[pinnedKey{port, endpointOf(remote)}]; ok {
			return lan.addrPort(), true
		}
	}
	return m.owner(proto, port, remote.Addr())
}

// owner returns the LAN endpoint to which a port leads for that remote host.
func (m *mappings) owner(proto packet.Proto, port uint16, remote netip.Addr) (lan netip.AddrPort, ok bool) {
	held := m.at(proto, port)
	if !held.forwarded {
		return held.key.lan.addrPort(), held.flows > 0
	}
	return Forwarded(m.spaces[spaceOf(proto)].forwards, proto, port, remote)
}
