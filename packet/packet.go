package packet

import (
	"encoding/binary"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"
)

const (
	// Headroom is the room that a device may use in front of the IP header.
	Headroom = 10
	// MaxLen is the length of the largest packet, GSO packets included.
	MaxLen = header.IPv6MinimumSize + header.IPv6MaximumPayloadSize
)

// Packet is a buffer and what is known of the IP packet in it.
type Packet struct {
	// Flow keeps the LAN host's own address and port, whatever the headers say.
	Flow Flow
	Treatment
	// Egress is the index of the device that the packet will leave by.
	Egress int
	// Stamp is a time whose meaning depends on the stage that holds the packet: its arrival in a queue,
	// its departure on the line.
	Stamp time.Duration
	// RTT is the flow's round-trip time without the router's queues, or 0 if that is unknown.
	RTT time.Duration
	// Timer, unless 0, tells the flow table which flow's RTT is being measured with this packet.
	Timer uint32
	// Seed, unless 0, decides the random impairments of the next emulated link.
	Seed uint64

	host netip.Addr // invalid unless SetHost has stamped it
	layout
	buf    []byte // Headroom, then room for the packet
	data   []byte // the packet
	origin gsoOrigin
	pool   *Pool
	next   *Packet // in a List or a Pool
}

// Treatment is the classifier's verdict.
type Treatment struct {
	Class Class
	// Background is set for best-effort traffic that yields to all other (RFC 8622).
	Background bool
	// Granted is set if a rule gave the class. Otherwise the class comes from the LAN host's own DSCP.
	Granted bool
	// KeepDSCP keeps the packet's colour out of its DSCP.
	KeepDSCP bool
	colour   Colour // if KeepDSCP is set
	// Bypass takes the packet past the link: its queues, its rate and its impairments.
	Bypass bool
	// TargetLoss, unless 0, replaces the loss ratio that an FQA queue aims at.
	TargetLoss float64
	// ExtraDelay adds to the link's.
	ExtraDelay time.Duration
	// EarlierDelay is the emulated delay that the packet has had before the link.
	EarlierDelay time.Duration
	Layer        Layer
}

// Claimed reports whether the LAN host's own DSCP has chosen a class other than best effort.
func (t Treatment) Claimed() bool { return t.Class != BestEffort && !t.Granted }

// MaxLayers is how many layers a video can have.
const MaxLayers = 8

// Layer is a packet's place in a layered video.
type Layer struct {
	// Loss is a configured loss ratio, used in place of the receivers' reports.
	Loss float32
	// Session is 0 for a packet that is part of none.
	Session uint16
	// Index is 0 for the base layer.
	Index uint8
}

// layout is what Parse learns.
type layout struct {
	proto       Proto
	isIPv6      bool
	quoted      bool // a view into an ICMP error
	fragment    bool
	fragmentAt  int // of the IPv6 fragment header, or 0
	fragmentLen int // of the largest fragment that the packet was assembled from, or 0
	transportAt int
	payloadAt   int
	segments    int
	segmentSize int  // payload bytes in each segment of a GSO packet, else 0
	partial     bool // the transport checksum covers the pseudo-header alone
}

// New returns an empty packet with room for size bytes.
func New(size int) *Packet {
	return &Packet{buf: make([]byte, Headroom+max(size, 0))}
}

// Buffer returns the headroom and all the room behind it, for a device to fill
// before Parse.
func (p *Packet) Buffer() []byte { return p.buf }

// Bytes returns the packet, from its IP header on.
func (p *Packet) Bytes() []byte { return p.data }

// Segments returns the number of packets that p becomes on a link, which is 1 unless it is a GSO
// packet.
func (p *Packet) Segments() int { return p.segments }

// Size returns the IP bytes of all segments, each with its own headers.
func (p *Packet) Size() int { return len(p.data) + (p.segments-1)*p.payloadAt }

// SegmentLen returns the IP length of the first segment, which none exceeds.
func (p *Packet) SegmentLen() int {
	if p.segments > 1 {
		return p.payloadAt + p.segmentSize
	}
	return len(p.data)
}

// IsIPv6 tells the version.
func (p *Packet) IsIPv6() bool { return p.isIPv6 }

// Proto returns the transport protocol. ICMP stands for ICMPv6 too.
func (p *Packet) Proto() Proto { return p.proto }

// TTL returns the number of hops that the packet has left.
func (p *Packet) TTL() uint8 {
	if p.isIPv6 {
		return p.ipv6().HopLimit()
	}
	return p.ipv4().TTL()
}

// Src returns the source as the headers have it now. An ICMP query's
// identifier serves as its port.
func (p *Packet) Src() netip.AddrPort { return p.endpoint(source) }

// Dst returns the destination as the headers have it now. An ICMP reply's
// identifier serves as its port.
func (p *Packet) Dst() netip.AddrPort { return p.endpoint(destination) }

// TCP returns the transport header and payload of a TCP packet.
func (p *Packet) TCP() header.TCP { return p.transport() }

// IsReset reports whether a packet that is no fragment is a TCP reset.
func (p *Packet) IsReset() bool { return p.proto == TCP && p.TCP().Flags().Contains(header.TCPFlagRst) }

// Payload returns what follows the transport header of a packet that is no fragment.
func (p *Packet) Payload() []byte { return p.data[p.payloadAt:] }

// ICMP returns the whole message of an ICMP or IGMP packet.
func (p *Packet) ICMP() []byte { return p.transport() }

func (p *Packet) transport() []byte { return p.data[p.transportAt:] }

// end is one of a packet's two ends, in the order that headers list them.
type end int

const (
	source end = iota
	destination
)

func (p *Packet) addressField(e end) []byte {
	if p.isIPv6 {
		return p.data[ipv6AddressesAt+int(e)*header.IPv6AddressSize:][:header.IPv6AddressSize]
	}
	return p.data[ipv4AddressAt(e):][:header.IPv4AddressSize]
}

func (p *Packet) hasPorts() bool { return (p.proto == TCP || p.proto == UDP) && !p.fragment }

// portAt returns where that end's port is, or 0 if it has none.
func (p *Packet) portAt(e end) int {
	if p.hasPorts() {
		return p.transportAt + 2*int(e)
	}
	return p.identifierAt(e)
}

func (p *Packet) identifierAt(e end) int {
	if e == source && p.IsQuery() || e == destination && p.IsReply() {
		return p.transportAt + icmpIdentAt
	}
	return 0
}

// checksumAt returns where the transport header keeps its checksum, or 0.
func (p *Packet) checksumAt() int {
	const udpChecksumAt = 6
	switch p.proto {
	case TCP:
		return header.TCPChecksumOffset
	case UDP:
		return udpChecksumAt
	case ICMP:
		return icmpChecksumAt
	}
	return 0
}

func (p *Packet) endpoint(e end) netip.AddrPort {
	if p.isIPv6 || !p.hasPorts() {
		return p.anyEndpoint(e)
	}
	address := ipv4AddressAt(e)
	port := p.transportAt + 2*int(e)
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(p.data[address:address+4])), binary.BigEndian.Uint16(p.data[port:port+2]))
}

// anyEndpoint is the slow path. It is a function of its own so that the IPv4 TCP and UDP case stays
// short.
func (p *Packet) anyEndpoint(e end) netip.AddrPort {
	var port uint16
	at := p.portAt(e)
	if at != 0 {
		port = binary.BigEndian.Uint16(p.data[at:])
	}
	address, _ := netip.AddrFromSlice(p.addressField(e))
	return netip.AddrPortFrom(address, port)
}
