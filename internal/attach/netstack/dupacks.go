package netstack

import (
	"hash/maphash"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/packet"
)

// dupAcks works around netstack's detection of duplicate ACKs. netstack counts one only if its
// window is unchanged, although RFC 6675 requires only new SACK blocks, and Linux raises the window
// with each ACK while its buffer grows. Every loss would then wait for a retransmission timeout.
type dupAcks struct {
	seed maphash.Seed
	// A hash collision at worst leaves a connection without the workaround.
	slots [4096]lastAck
}

type lastAck struct {
	connection uint64
	number     uint32
	window     uint16
	pinned     uint8
}

func newDupAcks() *dupAcks { return &dupAcks{seed: maphash.MakeSeed()} }

// maxPinned is enough duplicates to trigger fast retransmit. Without a limit, a real window update
// could be hidden for good.
const maxPinned = 8

// pinWindow gives the first few duplicates the window of the original ACK. It does not update the
// checksum, which netstack is told not to verify.
func (d *dupAcks) pinWindow(p *packet.Packet) {
	tcp := p.TCP()
	connection := maphash.Comparable(d.seed, [2]netip.AddrPort{p.Src(), p.Dst()})
	last := &d.slots[connection%uint64(len(d.slots))]
	duplicate := last.connection == connection && last.number == tcp.AckNumber() &&
		tcp.Flags() == header.TCPFlagAck && len(p.Payload()) == 0 && len(tcp.ParsedOptions().SACKBlocks) > 0
	switch {
	case tcp.Flags().Contains(header.TCPFlagSyn): // its window is not scaled
		*last = lastAck{}
	case !duplicate:
		*last = lastAck{connection: connection, number: tcp.AckNumber(), window: tcp.WindowSize()}
	case last.pinned < maxPinned && last.window > 0:
		last.pinned++
		tcp.SetWindowSize(last.window)
	}
}
