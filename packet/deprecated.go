package packet

import (
	"net/netip"
)

// Complaint is the former name of ICMPError.
//
// Deprecated: Use ICMPError.
type Complaint = ICMPError

// Complain is the former name of MakeICMPError.
//
// Deprecated: Use MakeICMPError.
func (p *Packet) Complain(what ICMPError, about *Packet, from netip.Addr, mtu, limit int) {
	p.MakeICMPError(what, about, from, mtu, limit)
}

// Joiner is the former name of GRO.
//
// Deprecated: Use GRO.
type Joiner = GRO

// NewJoiner is the former name of NewGRO.
//
// Deprecated: Use NewGRO.
func NewJoiner() *GRO { return NewGRO() }

// Pieces is the former name of SplitGSO.
//
// Deprecated: Use SplitGSO.
func (s *Splitter) Pieces(p *Packet, most int, each func(*Packet)) { s.SplitGSO(p, most, each) }

// Disperse is the former name of EachSegment.
//
// Deprecated: Use EachSegment.
func (p *Packet) Disperse(each func(*Packet)) { p.EachSegment(each) }

// Orient is the former name of SetFlow.
//
// Deprecated: Use SetFlow.
func (p *Packet) Orient(d Direction) { p.SetFlow(d) }

// Ceiling is the former name of HostRate.
//
// Deprecated: Use HostRate.
const Ceiling = HostRate
