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
		space.setForwarded(space.forwards, false)
		space.setForwarded(wanted, true)
		space.forwards = wanted
		space.free.adjust(pool, func(port uint16) bool { return !space.byPort[port].inUse() })
	}
}

func (s *portSpace) setForwarded(forwards []Forward, forwarded bool) {
	for _, f := range forwards {
		for port := int(f.Ports.First); port <= int(f.Ports.Last); port++ {
			s.byPort[port].forwarded = forwarded
			s.free.remove(uint16(port))
		}
	}
}

// formerOwner finds the LAN endpoint of a flow that had its port before the forwards changed. f.LAN is
// the public endpoint.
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
