package netstack

import (
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"qrouter/internal/newpacket"
	"qrouter/packet"
)

// queueLen is how many packets from netstack can wait for the router.
const queueLen = 4096

// link moves packets between the router's goroutine and netstack's.
type link struct {
	endpoint *endpoint
	mtu      int
	// These are called on the router's goroutine, and must not keep the packet.
	ping, udp func(*packet.Packet)
	ids       atomic.Uint32 // of fragments

	mu        sync.Mutex
	eventFD   int // readable while the endpoint has packets for the router
	signalled bool

	// These belong to the router's goroutine.
	start       time.Time
	splitter    packet.Splitter
	reassembler *packet.Reassembler
	datagram    *packet.Packet
	dupAcks     *dupAcks
}

// endpoint accepts GSO packets up to the maximum size of an IP packet.
type endpoint struct{ *channel.Endpoint }

func (*endpoint) GSOMaxSize() uint32 { return 1<<16 - 1 }

func newLink(mtu int, ping, udp func(*packet.Packet)) (*link, error) {
	eventFD, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create eventfd: %w", err)
	}
	l := &link{
		endpoint: &endpoint{channel.New(queueLen, uint32(mtu), "")}, mtu: mtu, ping: ping, udp: udp, eventFD: eventFD,
		start: time.Now(), splitter: packet.Splitter{Pool: packet.NewPool(mtu)}, datagram: packet.New(packet.MaxLen),
		dupAcks: newDupAcks(),
	}
	l.reassembler = packet.NewReassembler(
		packet.ReassemblyLimits{Timeout: 30 * time.Second, Bytes: 4 << 20},
		l.splitter.Pool,
		new(packet.Drops))
	l.endpoint.LinkEPCapabilities = stack.CapabilityRXChecksumOffload // Write checks them
	l.endpoint.SupportedGSOKind = stack.HostGSOSupported
	l.endpoint.AddNotify(l)
	return l, nil
}

// WriteNotify implements channel.Notification.
func (l *link) WriteNotify() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.signalled {
		l.signalled = true
		_, _ = unix.Write(l.eventFD, binary.NativeEndian.AppendUint64(make([]byte, 0, 8), 1)) // fails only once closed
	}
}

func (l *link) clearEvent() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.signalled && l.endpoint.NumQueued() == 0 {
		l.signalled = false
		var count [8]byte
		_, _ = unix.Read(l.eventFD, count[:]) // fails only once closed
	}
}

// Fd implements router.Device.
func (l *link) Fd() int { return l.eventFD }

// Read implements router.Device.
func (l *link) Read(buf []byte) (n int, offload packet.Offload, err error) {
	pkt := l.endpoint.Read()
	if pkt == nil {
		l.clearEvent()
		return 0, offload, nil
	}
	defer pkt.DecRef()
	for _, part := range pkt.AsSlices() {
		n += copy(buf[packet.Headroom+n:], part)
	}
	gso := pkt.GSOOptions
	if gso.Type != stack.GSONone && gso.NeedsCsum {
		offload = packet.Offload{
			SegmentSize:    int(gso.MSS),
			ChecksumStart:  len(pkt.NetworkHeader().Slice()),
			ChecksumOffset: int(gso.CsumOffset),
		}
	}
	return n, offload, nil
}

// Write implements router.Device. Like a real host, it silently discards corrupt packets.
func (l *link) Write(p *packet.Packet) error {
	if p.IsFragment() {
		n := copy(l.datagram.Buffer()[packet.Headroom:], p.Bytes())
		p = l.datagram
		if p.Parse(n, packet.Offload{}) != packet.Accepted || !l.reassembler.Add(p, time.Since(l.start)) {
			return nil
		}
	}
	switch {
	case !p.Intact():
	case p.IsEchoRequest():
		l.ping(p)
	case p.Proto() == packet.UDP && p.Segments() > 1:
		l.splitter.Split(p, l.mtu, func(datagram *packet.Packet) {
			l.udp(datagram)
			datagram.Release()
		})
	case p.Proto() == packet.UDP:
		l.udp(p)
	case p.Proto() == packet.TCP:
		l.dupAcks.pinWindow(p)
		l.inject(p)
	default:
		l.inject(p)
	}
	return nil
}

func (l *link) inject(p *packet.Packet) {
	version := header.IPv4ProtocolNumber
	if p.IsIPv6() {
		version = header.IPv6ProtocolNumber
	}
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(p.Bytes())})
	l.endpoint.InjectInbound(version, pkt)
	pkt.DecRef()
}

// deliver queues a packet for the router that netstack did not produce. Any goroutine may call it.
func (l *link) deliver(p *packet.Packet) {
	splitter := packet.Splitter{Pool: packet.NewPool(l.mtu)}
	splitter.Split(p, l.mtu, func(segment *packet.Packet) {
		var list stack.PacketBufferList
		list.PushBack(stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(segment.Bytes())}))
		_, _ = l.endpoint.WritePackets(list) // a full queue drops the packet
		list.DecRef()
	})
}

// deliverUDP is deliver for a datagram that may need fragmenting.
func (l *link) deliverUDP(p *packet.Packet) {
	switch {
	case p.Size() <= l.mtu:
	case p.IsIPv6():
		p = newpacket.Fragmentable(p, l.ids.Add(1))
	default:
		p.SetID(uint16(l.ids.Add(1)))
	}
	if p != nil {
		l.deliver(p)
	}
}

func (l *link) close() {
	l.endpoint.Close()
	l.mu.Lock()
	defer l.mu.Unlock()
	_ = unix.Close(l.eventFD) // holds no data to lose
	l.eventFD = -1
}
