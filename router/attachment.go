package router

import (
	"net/netip"
	"time"

	"qrouter/packet"
)

// An attachment is the part of forwarding that depends on how the router is attached
// to the network: as a hop of its own (hop.go), or spliced into a host's WAN link (splice.go).
type attachment interface {
	// filter checks a packet's addresses, and takes the packets that are not forwarded as
	// unicast. It sees fragments singly. done is false if the packet is to be forwarded.
	// dst is p's destination, which is passed on because reading it again has a measurable cost.
	filter(p *packet.Packet, dst netip.Addr, path path, now time.Duration) (cause packet.Cause, done bool)
	// forward sends a whole datagram on its way.
	forward(p *packet.Packet, path path, now time.Duration) packet.Cause
	// reportsDrop reports whether the sender may be told of a drop by forward.
	reportsDrop(path path, cause packet.Cause) bool
	// adjustTTL accounts for the hop between two sides.
	adjustTTL(p *packet.Packet, in, out *Side)

	// hostSide returns the side that takes downloads for the machine's own addresses, or self if none does.
	hostSide() hop
	// deviceFor returns the device that takes a packet for a side, once it has crossed the link.
	deviceFor(side int) int
	// deviceForGenerated is deviceFor for a reset or an ICMP error that the router sends in another's name.
	deviceForGenerated(p *packet.Packet) int
}

// path is what the routing table says about a packet.
type path struct {
	from hop // the side that it was read from
	home hop // where its source address lives
	to   hop // where its destination address lives
}

func (r *Router) attachmentFor(cfg *Config) attachment {
	switch {
	case cfg.Splice != nil:
		return spliceAttachment{r}
	case len(cfg.Loopback) > 0:
		return loopbackAttachment{hopAttachment{r}}
	}
	return hopAttachment{r}
}
