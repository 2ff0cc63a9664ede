package qdisc

import (
	"net/netip"

	"qrouter/packet"
)

// Coarse is the former name of GSOQueue.
//
// Deprecated: Use GSOQueue.
type Coarse = GSOQueue

// PieceLen is the former name of MaxGSOSegments.
//
// Deprecated: Use MaxGSOSegments.
func (pl *Pipeline) PieceLen(p *packet.Packet) int { return pl.MaxGSOSegments(p) }

// Party is the former name of Client.
//
// Deprecated: Use Client.
func (s Shares) Party(host netip.Addr) (client netip.Addr, weight float64) { return s.Client(host) }
