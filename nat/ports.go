package nat

import (
	"math/rand/v2"

	"qrouter/packet"
)

// portClass is a port's parity and range, which a substitute port should preserve (RFC 4787, REQ-3 a
// and REQ-4).
type portClass uint8

const (
	odd portClass = 1 << iota
	wellKnown
	numPortClasses
)

func classOf(port uint16) portClass {
	if port < 1024 {
		return wellKnown | portClass(port)&odd
	}
	return portClass(port) & odd
}

// portSet holds the free ports of one protocol. Taking a given port and taking
// a uniformly random one both cost the same however few are left.
type portSet struct {
	classes       [numPortClasses][]uint16
	place         [1 << 16]uint16 // one more than the index in its class; 0 if not free
	onlyWellKnown bool
}

func newPortSet(ports packet.Range) *portSet {
	s := &portSet{}
	s.adjust(ports, func(uint16) bool { return true })
	return s
}

// adjust removes the ports outside a range, and adds those inside it that are free.
func (s *portSet) adjust(ports packet.Range, isFree func(port uint16) bool) {
	s.onlyWellKnown = classOf(ports.Last)&wellKnown != 0
	for port := uint16(1); port != 0; port++ {
		if !ports.Contains(port) {
			s.remove(port)
		} else if s.place[port] == 0 && isFree(port) {
			s.put(port)
		}
	}
}

func (s *portSet) put(port uint16) {
	ports := &s.classes[classOf(port)]
	*ports = append(*ports, port)
	s.place[port] = uint16(len(*ports))
}

// take returns the wanted port if it is free, else a random one, else 0. Servers
// trust well-known ports more, so those go only to hosts that sent from one.
func (s *portSet) take(wanted uint16, rng *rand.Rand) uint16 {
	if s.remove(wanted) {
		return wanted
	}
	own := classOf(wanted)
	if s.onlyWellKnown {
		own |= wellKnown
	}
	for _, b := range [...]portClass{own, own ^ odd, own &^ wellKnown, own&^wellKnown ^ odd} {
		ports := s.classes[b]
		if len(ports) > 0 {
			port := ports[rng.IntN(len(ports))]
			s.remove(port)
			return port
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
