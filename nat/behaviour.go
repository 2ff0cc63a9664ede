package nat

import (
	"bytes"
	"net"
	"net/netip"
	"slices"

	"qrouter/packet"
)

// Behaviour is how much of the remote endpoint a mapping or a filter depends
// on (RFC 4787, sections 4.1 and 5).
type Behaviour uint8

// The three behaviours.
const (
	EndpointIndependent Behaviour = iota
	AddressDependent
	AddressAndPortDependent
)

func (b Behaviour) String() string {
	return [...]string{"endpoint-independent", "address-dependent", "address-and-port-dependent"}[b]
}

// reduce keeps the part of a remote endpoint that the behaviour depends on.
func (b Behaviour) reduce(remote endpoint) endpoint {
	switch b {
	case EndpointIndependent:
		return endpoint{}
	case AddressDependent:
		return endpoint{addr: remote.addr}
	}
	return remote
}

// contact records that a mapping has sent to a remote address. Only address-dependent filtering needs
// that, so the table counts contacts only then.
type contact struct {
	remote         [4]byte
	wanPort, proto uint16
}

func (e *Entry) contact() contact {
	return contact{e.key.remote.Addr().As4(), e.wanPort, uint16(e.proto())}
}

func (t *Table) noteContact(e *Entry) {
	if t.cfg.Filtering == AddressDependent && !e.inContacts && e.wanPort != 0 && !e.pinned {
		e.inContacts = true
		t.contacts[e.contact()]++
	}
}

func (t *Table) forgetContact(e *Entry) {
	if e.inContacts {
		c := e.contact()
		t.contacts[c]--
		if t.contacts[c] == 0 {
			delete(t.contacts, c)
		}
		e.inContacts = false
	}
}

// admits is the filter: it decides on an inbound packet that belongs to no flow. wanPort is 0 if the
// packet is not translated.
func (t *Table) admits(f packet.Flow, wanPort uint16) bool {
	switch {
	case wanPort == 0:
		mac, isKnown := t.MACOf(f.LAN.Addr())
		return slices.ContainsFunc(t.cfg.Pinholes, func(o Pinhole) bool { return o.Admits(f) || isKnown && o.admitsTo(f, mac) })
	case t.mappings.at(f.Proto, wanPort).forwarded:
		forward := findForward(t.mappings.spaces[spaceOf(f.Proto)].forwards, f.Proto, wanPort, f.Remote.Addr())
		return forward == nil || forward.Filters.Admit(f.Remote) // without a forward, the packet is a pinned flow's
	case !t.mappings.pool.contains(wanPort): // the port is no longer in the range, and serves only its existing flows
		return false
	case t.cfg.Filtering == EndpointIndependent:
		return true
	}
	return t.cfg.Filtering == AddressDependent && t.contacts[contact{f.Remote.Addr().As4(), wanPort, uint16(f.Proto)}] > 0
}

// Sources limits who may connect. If empty, anyone may.
type Sources []netip.Prefix

func (s Sources) contain(addr netip.Addr) bool {
	return len(s) == 0 || slices.ContainsFunc(s, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// Filter names remote peers, as PCP's option does (RFC 6887, section 13.3).
type Filter struct {
	Network netip.Prefix `json:"network"`
	// Port is 0 for all.
	Port uint16 `json:"port,omitempty"`
}

// Filters limits who may begin a flow. If empty, anyone may. Unlike Sources, it has no part in choosing
// a forward, so the forward's target sends from the forwarded port to all.
type Filters []Filter

// Admit reports whether a remote peer may begin a flow.
func (f Filters) Admit(remote netip.AddrPort) bool {
	return len(f) == 0 || slices.ContainsFunc(f, func(filter Filter) bool {
		return filter.Network.Contains(remote.Addr()) && (filter.Port == 0 || filter.Port == remote.Port())
	})
}

// Forward is a port forward from WAN ports to a LAN host. If several cover one port, the first whose
// From matches applies.
type Forward struct {
	Proto packet.Proto
	Ports packet.Range
	// To is the target of the first port. The other ports follow in order.
	To      netip.AddrPort
	From    Sources
	Filters Filters
}

func (f *Forward) target(port uint16) netip.AddrPort {
	return netip.AddrPortFrom(f.To.Addr(), f.To.Port()+(port-f.Ports.First))
}

// Forwarded returns the LAN endpoint to which a remote host's packet for a WAN port is forwarded.
func Forwarded(forwards []Forward, proto packet.Proto, port uint16, remote netip.Addr) (lan netip.AddrPort, ok bool) {
	f := findForward(forwards, proto, port, remote)
	if f == nil {
		return lan, false
	}
	return f.target(port), true
}

func findForward(forwards []Forward, proto packet.Proto, port uint16, remote netip.Addr) *Forward {
	for i := range forwards {
		f := &forwards[i]
		if f.Proto == proto && f.Ports.Contains(port) && f.From.contain(remote) {
			return f
		}
	}
	return nil
}

// Pinhole lets new IPv6 flows in.
type Pinhole struct {
	Proto packet.Proto
	// Ports holds 0 alone for a protocol without ports.
	Ports packet.Range
	To    netip.Prefix
	// MACs opens it to all addresses of these devices too. See Table.SetNeighbour.
	MACs []net.HardwareAddr
	From Sources
	// AnyPrefix compares To only with the last 64 bits of an address, so that the pinhole survives a
	// change of prefix.
	AnyPrefix bool
	Filters   Filters
}

// Admits reports whether the pinhole lets the flow begin from outside.
func (o *Pinhole) Admits(f packet.Flow) bool {
	host := f.LAN.Addr()
	if o.AnyPrefix && host.Is6() {
		suffix := host.As16()
		clear(suffix[:8])
		host = netip.AddrFrom16(suffix)
	}
	return o.To.Contains(host) && o.admitsButForHost(f)
}

func (o *Pinhole) admitsTo(f packet.Flow, mac [6]byte) bool {
	return slices.ContainsFunc(o.MACs, func(own net.HardwareAddr) bool { return bytes.Equal(own, mac[:]) }) && o.admitsButForHost(f)
}

func (o *Pinhole) admitsButForHost(f packet.Flow) bool {
	return o.Proto == f.Proto && o.Ports.Contains(f.LAN.Port()) && o.From.contain(f.Remote.Addr()) && o.Filters.Admit(f.Remote)
}

// MayAdmitByMAC reports whether a pinhole would let an inbound packet in if its destination were the right device's. It
// sets p.Flow.
func (t *Table) MayAdmitByMAC(p *packet.Packet) bool {
	p.SetFlow(packet.Download)
	return slices.ContainsFunc(t.cfg.Pinholes, func(o Pinhole) bool { return len(o.MACs) > 0 && o.admitsButForHost(p.Flow) })
}
