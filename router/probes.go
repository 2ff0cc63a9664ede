package router

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/newpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

// An Echo is the answer to a probe. Its times count from the router's start.
type Echo struct {
	From           netip.Addr
	Sent, Received time.Duration
	// Carried is the WAN's traffic so far: what had been sent when the probe left, and what had been
	// received when the answer came.
	Carried [packet.NumDirections]qdisc.Count
	// HasTimestamp is set for an answer to ProbeTimestamp. Timestamp is then the remote host's clock when
	// the probe reached it, which should be the time since midnight UTC, in whole milliseconds.
	HasTimestamp bool
	Timestamp    time.Duration
}

// A Prober measures the RTT by pinging from the WAN address. It bypasses the router's own queues and
// link, so that it sees only the line beyond.
type Prober struct {
	// Echoes delivers the answers. Those that are not read in time are lost.
	Echoes <-chan Echo

	router *Router
	echoes chan<- Echo
	secret [8]byte
	next   uint16
	open   [256]Echo // by the low byte of their sequence number
}

// NewProber returns a Prober, which the caller must close.
func (r *Router) NewProber() *Prober {
	echoes := make(chan Echo, 256)
	p := &Prober{Echoes: echoes, router: r, echoes: echoes}
	_, _ = rand.Read(p.secret[:]) // never fails
	r.do(func(time.Duration) { r.probers = append(r.probers, p) })
	return p
}

// Close stops the delivery of answers.
func (p *Prober) Close() {
	r := p.router
	r.do(func(time.Duration) {
		r.probers = slices.DeleteFunc(r.probers, func(other *Prober) bool { return other == p })
	})
}

// Probe sends one ping. It does nothing while the WAN has no address of that version, or the link is
// down.
func (p *Prober) Probe(to netip.Addr) { p.send(to, false) }

// ProbeTimestamp is Probe with an ICMP timestamp request (RFC 792), whose answer shows in which direction
// a delay is. Many hosts ignore it. IPv6 has none, so there it sends a ping.
func (p *Prober) ProbeTimestamp(to netip.Addr) { p.send(to, to.Is4()) }

func (p *Prober) send(to netip.Addr, asksTime bool) {
	r := p.router
	r.do(func(now time.Duration) {
		from := r.cfg.Sides[wan].Address6.Addr()
		if to.Is4() {
			from = r.cfg.PublicAddress(to)
		}
		if !from.IsValid() || r.links[packet.Upload].down || r.links[packet.Download].down {
			return
		}
		p.next++
		probe := &p.open[uint8(p.next)]
		*probe = Echo{From: to, Sent: now}
		probe.Carried[packet.Upload] = r.stats.Sides[wan].Sent
		r.stats.Created++
		if asksTime {
			r.write(newpacket.TimestampRequest(from, to, p.identifier(), p.next, p.originate()), wan)
		} else {
			r.write(newpacket.Ping(from, to, p.identifier(), p.next, binary.BigEndian.AppendUint16(p.secret[:], p.next)), wan)
		}
	})
}

func (p *Prober) identifier() uint16 { return binary.BigEndian.Uint16(p.secret[:]) }

// originate is the part of the secret that fits in a timestamp request. Its high bit says that it is not a time of day.
func (p *Prober) originate() uint32 { return binary.BigEndian.Uint32(p.secret[2:]) | nonstandardTime }

const nonstandardTime = 1 << 31

// An answer is what an ICMP reply says about a probe.
type answer struct {
	number       uint16
	hasTimestamp bool
	timestamp    time.Duration
}

// recognise tells the answer to a probe from a LAN host's, whose identifier may be the same, by the secret.
func (p *Prober) recognise(reply *packet.Packet) (answer, bool) {
	const timestampsLen = 12
	payload := reply.Payload()
	message := header.ICMPv4(reply.ICMP())
	if reply.Src().Addr().Is4() && message.Type() == header.ICMPv4TimestampReply {
		if len(payload) < timestampsLen || message.Ident() != p.identifier() || binary.BigEndian.Uint32(payload) != p.originate() {
			return answer{}, false
		}
		received := binary.BigEndian.Uint32(payload[4:]) &^ nonstandardTime
		return answer{number: message.Sequence(), hasTimestamp: true, timestamp: time.Duration(received) * time.Millisecond}, true
	}
	number, ours := bytes.CutPrefix(payload, p.secret[:])
	if !ours || len(number) != 2 {
		return answer{}, false
	}
	return answer{number: binary.BigEndian.Uint16(number)}, true
}

// takeEcho reports whether a packet from the WAN answers a probe.
func (r *Router) takeEcho(reply *packet.Packet, now time.Duration) bool {
	if !reply.IsReply() {
		return false
	}
	for _, p := range r.probers {
		a, ours := p.recognise(reply)
		if !ours {
			continue
		}
		r.stats.Absorbed++
		probe := &p.open[uint8(a.number)]
		if probe.From == reply.Src().Addr() && int(p.next-a.number) < len(p.open) {
			probe.Received = now
			r.table.AddRemoteRTT(probe.From, now-probe.Sent)
			probe.Carried[packet.Download] = r.stats.Sides[wan].Received
			probe.HasTimestamp = a.hasTimestamp
			probe.Timestamp = a.timestamp
			select {
			case p.echoes <- *probe:
			default:
			}
			*probe = Echo{}
		}
		return true
	}
	return false
}
