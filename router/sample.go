package router

import (
	"time"

	"qrouter/packet"
)

// Sample is the counters and the algorithms' state at one moment.
type Sample struct {
	Stats
	// BlocksOf has Blocks by direction. Traffic between LANs counts as a download.
	BlocksOf  [packet.NumDirections]packet.Blocks
	Variables []Variable
}

// A Variable is a part of the state of a class's markers, queue or scheduler.
type Variable struct {
	Direction packet.Direction
	Class     packet.Class
	Name      string
	Value     float64
}

// Sample overwrites s, and reuses its memory.
func (r *Router) Sample(s *Sample) {
	var at Variable
	report := func(name string, value float64) {
		at.Name = name
		at.Value = value
		s.Variables = append(s.Variables, at)
	}
	s.Variables = s.Variables[:0]
	r.do(func(now time.Duration) {
		s.Stats = r.collectStats(now)
		s.BlocksOf = r.blocks
		for at.Direction = range packet.NumDirections {
			for at.Class = range packet.NumClasses {
				r.links[at.Direction].pipeline.Inspect(at.Class, report)
			}
		}
	})
}

// MaxFlowDrops is how many flows FlowDrops counts for.
const MaxFlowDrops = 1024

// FlowDrops has the bytes of each flow that the link's queues and impairments, or rules, have dropped.
type FlowDrops map[packet.Flow][packet.NumDirections]uint64

// SwapFlowDrops has the router count in next, or with nil not at all, and returns what it has counted in until now.
// next should have room for MaxFlowDrops, so that the forwarding thread need not allocate.
func (r *Router) SwapFlowDrops(next FlowDrops) (counted FlowDrops) {
	r.do(func(time.Duration) { counted, r.flowDrops = r.flowDrops, next })
	return counted
}

func (drops FlowDrops) add(p *packet.Packet, d packet.Direction) {
	bytes, isKnown := drops[p.Flow]
	if drops != nil && (isKnown || len(drops) < MaxFlowDrops) {
		bytes[d] += uint64(p.Size())
		drops[p.Flow] = bytes
	}
}
