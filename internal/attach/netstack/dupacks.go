package netstack

import (
	"hash/maphash"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/packet"
)

// dupAcks lets netstack see duplicate acknowledgements for what they are. It
// counts one only if the window is unchanged, though RFC 6675 asks for no more
// than new SACK blocks, and Linux opens its window with each while its buffer
// grows. Every loss would then wait for a timeout.
type dupAcks struct {
	seed maphash.Seed
	// Connections that share a slot at worst go without help.
	slots [4096]lastAck
}

type lastAck struct {
	connection uint64
	number     uint32
	window     uint16
	pinned     uint8
}

func newDupAcks() *dupAcks { return &dupAcks{seed: maphash.MakeSeed()} }

// maxPinned is enough to begin a recovery. With no limit a window could stay shut.
const maxPinned = 8

// pinWindow gives the first few duplicates the window of the original. It leaves the checksum wrong.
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
