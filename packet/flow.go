package packet

import (
	"net/netip"
	"strconv"
)

// Proto is an IP protocol number.
type Proto uint8

// The protocols whose headers the router understands.
const (
	ICMP Proto = 1
	TCP  Proto = 6
	UDP  Proto = 17
)

func (p Proto) String() string {
	switch p {
	case ICMP:
		return "icmp"
	case TCP:
		return "tcp"
	case UDP:
		return "udp"
	}
	return strconv.Itoa(int(p))
}

// MarshalText implements encoding.TextMarshaler.
func (p Proto) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Proto) UnmarshalText(text []byte) error {
	for _, named := range []Proto{ICMP, TCP, UDP} {
		if string(text) == named.String() {
			*p = named
			return nil
		}
	}
	n, err := strconv.ParseUint(string(text), 10, 8)
	*p = Proto(n)
	return err
}

// Direction is the way that a packet crosses the WAN link.
type Direction uint8

// The two directions, and their number.
const (
	Upload Direction = iota
	Download
	NumDirections
)

func (d Direction) String() string { return [...]string{"upload", "download"}[d] }

// Reverse returns the other direction.
func (d Direction) Reverse() Direction { return Download - d }

// Flow names a conversation the same way in both directions. For ping, the LAN
// port is the echo identifier and the remote port is 0.
type Flow struct {
	LAN, Remote netip.AddrPort
	Proto       Proto
}

// SetFlow sets p.Flow from the headers, which must hold the LAN host's own
// address: before translation on upload, after it on download.
func (p *Packet) SetFlow(d Direction) {
	lan := source
	remote := destination
	if d == Download {
		lan, remote = remote, lan
	}
	p.Flow.LAN = p.endpoint(lan)
	p.Flow.Remote = p.endpoint(remote)
	p.Flow.Proto = p.proto
}

// Host returns the identity of the LAN host that p belongs to. Everything that treats
// hosts fairly, or limits them, goes by it. It is the flow's LAN address unless SetHost gave another.
func (p *Packet) Host() netip.Addr {
	if p.host.IsValid() {
		return p.host
	}
	return p.Flow.LAN.Addr()
}

// SetHost stamps the host's identity on p. Copies, segments and fragments inherit
// it, and Parse clears it. It must not change while p is queued.
func (p *Packet) SetHost(host netip.Addr) { p.host = host }

// Range is a span of ports or lengths, both ends included.
type Range struct{ First, Last uint16 }

// Contains reports whether v lies in the range.
func (r Range) Contains(v uint16) bool { return r.First <= v && v <= r.Last }

func (r Range) String() string {
	if r.First == r.Last {
		return strconv.Itoa(int(r.First))
	}
	return strconv.Itoa(int(r.First)) + "-" + strconv.Itoa(int(r.Last))
}
