package nat

import (
	"net/netip"
	"reflect"
	"slices"

	"qrouter/packet"
)

// reassign changes the port range and the forwards. Existing flows keep their ports.
func (m *mappings) reassign(pool portPool, forwards []Forward) {
	before := m.pool
	m.pool = pool
	for i := range m.spaces {
		space := &m.spaces[i]
		wanted := slices.DeleteFunc(slices.Clone(forwards), func(f Forward) bool { return spaceOf(f.Proto) != i })
		if pool == before && len(wanted)+len(space.forwards) == 0 {
			continue
		}
		space.former = slices.DeleteFunc(append(space.former, space.forwards...), func(f Forward) bool {
			return slices.ContainsFunc(wanted, func(w Forward) bool { return reflect.DeepEqual(w, f) }) ||
				!slices.ContainsFunc(space.byPort[f.Ports.First:int(f.Ports.Last)+1], func(m mapping) bool { return m.viaForward > 0 })
		})
		m.setForwarded(space.forwards, false)
		m.setForwarded(wanted, true)
		space.forwards = wanted
		space.free.adjust(pool, func(port uint16) bool { return !space.byPort[port].inUse() })
	}
}

func (m *mappings) setForwarded(forwards []Forward, forwarded bool) {
	for _, f := range forwards {
		space := &m.spaces[spaceOf(f.Proto)]
		for n := int(f.Ports.First); n <= int(f.Ports.Last); n++ {
			port := uint16(n)
			held := &space.byPort[port]
			held.forwarded = forwarded
			space.free.remove(port)
			space.spare.remove(port)
			if !forwarded || held.allocated() {
				continue
			}
			if m.pool.contains(port) {
				space.spare.put(port)
			}
			if m.host != nil && held.viaForward > 0 { // a former forward's flows may have kept a claim alive
				m.host.Release(f.Proto, port)
			}
		}
	}
}

// mayUse reports whether a new flow can be told from all others if it gets that WAN port.
func (t *Table) mayUse(f packet.Flow, wanPort uint16) bool {
	held := t.mappings.at(f.Proto, wanPort)
	if held.forwarded || held.viaForward > 0 {
		outside := f
		outside.LAN = t.public(f.Remote.Addr(), wanPort)
		if t.matchesTranslatedFlow(outside) {
			return false
		}
	}
	return t.takeFromHost(f, wanPort)
}

// formerOwner finds the LAN endpoint of a flow that the current forwards do not lead to: its mapping
// overlaps one, or it had its port before they changed. f.LAN is the public endpoint.
func (t *Table) formerOwner(f packet.Flow) (lan netip.AddrPort, ok bool) {
	space := &t.mappings.spaces[spaceOf(f.Proto)]
	port := f.LAN.Port()
	has := func(lan netip.AddrPort) bool {
		f.LAN = lan
		e := t.flows.find(&f)
		return e != nil && e.wanPort == port
	}
	held := &space.byPort[port]
	if held.forwarded && held.flows > 0 && has(held.key.lan.addrPort()) {
		return f.LAN, true
	}
	for _, forward := range space.former {
		if forward.Ports.Contains(port) && has(forward.target(port)) {
			return f.LAN, true
		}
	}
	return lan, false
}
