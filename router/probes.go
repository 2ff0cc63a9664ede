package router

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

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
func (p *Prober) Probe(to netip.Addr) {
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
		// The secret in the payload tells the answer from a LAN host's, whose identifier may be the same.
		identifier := binary.BigEndian.Uint16(p.secret[:])
		payload := binary.BigEndian.AppendUint16(p.secret[:], p.next)
		r.write(newpacket.Ping(from, to, identifier, p.next, payload), wan)
	})
}

// takeEcho reports whether a packet from the WAN answers a probe.
func (r *Router) takeEcho(reply *packet.Packet, now time.Duration) bool {
	if !reply.IsReply() {
		return false
	}
	for _, p := range r.probers {
		number, ours := bytes.CutPrefix(reply.Payload(), p.secret[:])
		if !ours || len(number) != 2 {
			continue
		}
		r.stats.Absorbed++
		probe := &p.open[number[1]]
		if probe.From == reply.Src().Addr() && int(p.next-binary.BigEndian.Uint16(number)) < len(p.open) {
			probe.Received = now
			probe.Carried[packet.Download] = r.stats.Sides[wan].Received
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
