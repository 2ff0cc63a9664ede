package router

import (
	"time"

	"qrouter/packet"
)

// A LocalStack serves the router's own addresses on the LANs that have no kernel behind them.
type LocalStack interface {
	// Take is offered what such a LAN sends to the router or to a group, and reports whether it has
	// consumed the packet. It must neither block nor keep p.
	Take(side int, p *packet.Packet) bool
}

// SetLocalStack sets the stack. nil removes it.
func (r *Router) SetLocalStack(s LocalStack) { r.do(func(time.Duration) { r.local = s }) }

// SendLocal writes the stack's answer to a LAN.
func (r *Router) SendLocal(side int, ip []byte) {
	p := packet.New(len(ip))
	p.Egress = side
	if p.Parse(copy(p.Buffer()[packet.Headroom:], ip), packet.Offload{}) == packet.Accepted {
		r.do(func(time.Duration) {
			r.stats.Created++
			r.write(p, side)
		})
	}
}

func (r *Router) takenLocally(p *packet.Packet, path path) bool {
	if r.local == nil || path.from == wan || path.home != path.from || r.cfg.Sides[path.from].Kernel || p.IsFragment() {
		return false
	}
	if !r.local.Take(int(path.from), p) {
		return false
	}
	r.stats.Absorbed += uint64(p.Segments())
	return true
}
