package qdisc

import (
	"encoding/binary"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/packet"
	"qrouter/qdisc/internal/lru"
)

// A packet's random numbers follow from the line's seed, its flow, and its position in that flow. So the
// other traffic on the link has no say in them.
//
// Ephemeral ports and ping identifiers differ from run to run, and cannot tell which flow it is. Flows that
// differ only in those are alike, and are told apart by the order in which they begin.

const (
	maxSeededFlows = 1 << 14
	// firstEphemeralPort is Linux's. Those of other systems are higher.
	firstEphemeralPort = 32768
)

// flowSeeds has the state of a line's flows. The zero value is empty.
type flowSeeds struct {
	seed  uint64
	flows *lru.Table[packet.Flow, lineFlow]
	// begun counts the flows that are alike, by their hash.
	begun *lru.Table[uint64, uint64]
}

// lineFlow is what a line remembers of one flow.
type lineFlow struct {
	seed, packets uint64
	// initialSequence is that of a TCP flow's SYN. Another one means that a new connection has the same ports.
	initialSequence uint32
	impairmentState
}

// next counts p as its flow's next packet, and returns a seed for it that is not 0.
func (s *flowSeeds) next(p *packet.Packet, lineSeed uint64) uint64 {
	if s.flows == nil || lineSeed != s.seed {
		*s = flowSeeds{seed: lineSeed, flows: lru.New[packet.Flow, lineFlow](maxSeededFlows), begun: lru.New[uint64, uint64](maxSeededFlows)}
	}
	f := s.flowOf(p)
	sequence, isSYN := initialSequenceOf(p)
	if f.packets == 0 || isSYN && sequence != f.initialSequence {
		hash := repeatableHash(p)
		begun, _ := s.begun.Use(hash, p.Host())
		*begun++
		*f = lineFlow{seed: mix(mix(s.seed, hash), *begun), initialSequence: sequence}
	}
	f.packets++
	return max(mix(f.seed, f.packets), 1)
}

// flowOf may be called once next has been.
func (s *flowSeeds) flowOf(p *packet.Packet) *lineFlow {
	f, _ := s.flows.Use(p.Flow, p.Host())
	return f
}

func initialSequenceOf(p *packet.Packet) (sequence uint32, isSYN bool) {
	if p.Proto() != packet.TCP || p.IsFragment() || !p.TCP().Flags().Contains(header.TCPFlagSyn) {
		return 0, false
	}
	return p.TCP().SequenceNumber(), true
}

// repeatableHash covers what is the same about a flow's first packet in every run.
func repeatableHash(p *packet.Packet) uint64 {
	hash := uint64(p.Flow.Proto)
	for _, end := range [...]netip.AddrPort{p.Flow.LAN, p.Flow.Remote} {
		address := end.Addr().As16()
		hash = mix(mix(hash, binary.BigEndian.Uint64(address[:8])), binary.BigEndian.Uint64(address[8:]))
		if p.Flow.Proto != packet.ICMP && end.Port() < firstEphemeralPort {
			hash = mix(hash, uint64(end.Port()))
		}
	}
	if p.Flow.Proto == packet.ICMP {
		hash = mix(hash, uint64(p.Size())) // pings have nothing else to differ in
	}
	return hash
}

// mix hashes two numbers with the finaliser of SplitMix64. Package maphash cannot repeat a hash in another process.
func mix(a, b uint64) uint64 {
	x := a + 0x9e3779b97f4a7c15*(b+1)
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
