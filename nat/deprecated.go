package nat

import (
	"net/netip"
	"time"

	"qrouter/packet"
)

// Resetting is the former name of ResetInfo.
//
// Deprecated: Use ResetInfo.
type Resetting = ResetInfo

// Borrower is the former name of MappedEndpoint.
//
// Deprecated: Use MappedEndpoint.
func (t *Table) Borrower(proto packet.Proto, port uint16, now time.Duration) (lan netip.AddrPort, mapped bool) {
	return t.MappedEndpoint(proto, port, now)
}

// Note is the former name of MarkActive.
//
// Deprecated: Use MarkActive.
func (t *Table) Note(e *Entry, d packet.Direction, class packet.Class, now time.Duration) {
	t.MarkActive(e, d, class, now)
}
