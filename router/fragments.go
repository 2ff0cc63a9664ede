package router

import (
	"hash/maphash"

	"qrouter/packet"
)

// fragmentIDs numbers the datagrams that leave translated and in fragments. Two
// LAN hosts may pick one ID, and the receiver would mix their fragments up
// (RFC 7857, section 10). One counter for all would tell outsiders the next ID.
type fragmentIDs struct {
	seed     maphash.Seed
	counters [256]uint16
}

func newFragmentIDs(draw func() uint64) fragmentIDs {
	ids := fragmentIDs{seed: maphash.MakeSeed()}
	for i := range ids.counters {
		ids.counters[i] = uint16(draw() >> 32)
	}
	return ids
}

// take returns the first of one ID for each segment of p.
func (ids *fragmentIDs) take(p *packet.Packet) uint16 {
	counter := &ids.counters[uint8(maphash.Comparable(ids.seed, p.Dst().Addr().As4()))]
	first := *counter
	*counter += uint16(p.Segments())
	return first
}
