package nat

import (
	"math/rand/v2"
	"slices"

	"qrouter/packet"
)

// portClass is a port's parity and range, which a substitute port should preserve (RFC 4787, REQ-3 a
// and REQ-4). The well-known ports are divided as Linux divides them (nf_nat_core.c).
type portClass uint8

const odd portClass = 1

const (
	from1024 portClass = 2 * iota
	from1
	from512 // servers' ports, such as rsh's and syslog's, which Linux never picks as a substitute
	from600 // what the clients of NFS and rsh send from, to show that they are root
	numPortClasses
)

func isWellKnown(port uint16) bool { return port < 1024 }

func classOf(port uint16) portClass {
	parity := portClass(port) & odd
	switch {
	case port < 512:
		return from1 | parity
	case port < 600:
		return from512 | parity
	case port < 1024:
		return from600 | parity
	}
	return from1024 | parity
}

// substitutes returns the ranges that may stand in for a port, the best first.
func substitutes(port uint16, wellKnown bool) []portClass {
	switch {
	case !wellKnown:
		return []portClass{from1024}
	case port < 512:
		return []portClass{from1, from600, from512}
	}
	return []portClass{from600, from512, from1}
}

// portPool is the WAN ports that the table may allocate.
type portPool struct {
	ports packet.Range
	low   bool // all well-known ports too
}

func (c *Config) pool() portPool { return portPool{c.Ports, c.LowPorts} }

func (p portPool) contains(port uint16) bool {
	return p.ports.Contains(port) || p.low && port != 0 && isWellKnown(port)
}

// portSet holds some ports of one protocol. Taking a given port and taking
// a uniformly random one both cost the same however few are left.
type portSet struct {
	classes [numPortClasses][]uint16
	place   [1 << 16]uint16 // one more than the index in its class; 0 if not in the set
}

func newPortSet(pool portPool) *portSet {
	s := &portSet{}
	s.adjust(pool, func(uint16) bool { return true })
	return s
}

// adjust removes the ports outside a pool, and adds those inside it that are free.
func (s *portSet) adjust(pool portPool, isFree func(port uint16) bool) {
	for port := uint16(1); port != 0; port++ {
		if !pool.contains(port) {
			s.remove(port)
		} else if s.place[port] == 0 && isFree(port) {
			s.put(port)
		}
	}
}

// has reports whether any of the well-known ports is left, or any of the others.
func (s *portSet) has(wellKnown bool) bool {
	return slices.ContainsFunc(substitutes(1, wellKnown), func(class portClass) bool {
		return len(s.classes[class])+len(s.classes[class|odd]) > 0
	})
}

func (s *portSet) put(port uint16) {
	ports := &s.classes[classOf(port)]
	*ports = append(*ports, port)
	s.place[port] = uint16(len(*ports))
}

// take returns the wanted port if it can, else a random one, else 0. It looks either among the
// well-known ports or among the others.
func (s *portSet) take(wanted uint16, wellKnown bool, rng *rand.Rand) uint16 {
	if isWellKnown(wanted) == wellKnown && s.remove(wanted) {
		return wanted
	}
	parity := classOf(wanted) & odd
	for _, class := range substitutes(wanted, wellKnown) {
		for _, ports := range [...][]uint16{s.classes[class|parity], s.classes[class|parity^odd]} {
			if len(ports) > 0 {
				port := ports[rng.IntN(len(ports))]
				s.remove(port)
				return port
			}
		}
	}
	return 0
}

func (s *portSet) remove(port uint16) (wasFree bool) {
	if s.place[port] == 0 {
		return false
	}
	ports := &s.classes[classOf(port)]
	last := (*ports)[len(*ports)-1]
	(*ports)[s.place[port]-1] = last
	s.place[last] = s.place[port]
	*ports = (*ports)[:len(*ports)-1]
	s.place[port] = 0
	return true
}
