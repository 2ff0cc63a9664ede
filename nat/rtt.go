package nat

import (
	"cmp"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"qrouter/packet"
)

// The table measures each flow's RTT passively, in two parts: from an upload to its answer from the WAN,
// and from a download to its answer from the LAN. It times one packet of a flow at once:
//
//	the table picks a packet, and sets its Timer → the packet is queued → Departed starts the clock → the answer stops it
//
// So the router's own queues are in neither part. The answer is:
//
//	for TCP with data, a SYN or a FIN   the ACK that covers it
//	for a pure ACK with a timestamp     the segment that echoes that timestamp, or a later one (RFC 7323)
//	for an ICMP query                   the reply with its sequence number
//	for other protocols                 the next download, if the flow was new or silent before. The LAN's part is not measured.
//
// An answer may be late, because of a delayed ACK or a slow server, but not early. So a lower sample
// replaces the estimate, and higher ones raise it only from the third in a row, and in steps.

// ticks is a time or a duration in units of 2¹⁵ ns, which keeps a flow small. Times wrap around after 39 hours.
type ticks uint32

const tickBits = 15

func ticksOf(d time.Duration) ticks { return ticks(d >> tickBits) }

const (
	// sampleInterval lies between the end of one sample and the start of the next.
	sampleInterval = ticks(200 * time.Millisecond >> tickBits)
	// sampleTimeout is when an unanswered packet is given up. It also keeps a sample within 16 bits.
	sampleTimeout = ticks(2 * time.Second >> tickBits)
	// longWait is a time in the queue after which a flow's segments may be too far apart to share an ACK.
	longWait = ticks(10 * time.Millisecond >> tickBits)
	// maxSegment is the most data that a single segment is taken to have.
	maxSegment = 1460
	// minSilence is how long a flow other than TCP has to pause, for no earlier packet to be in flight.
	minSilence = 200 * time.Millisecond
	// maxRequest is the most that a remote client may send before the first reply, for that reply to be timed.
	maxRequest = 6000
)

type rttState struct {
	// awaited is the sequence number or the timestamp that the answer has to reach.
	awaited seqnum.Value
	// since is when the present stage began.
	since ticks
	// beyond has the time until a packet in that direction is answered, or 0 if that is unknown.
	beyond [packet.NumDirections]uint16
}

// timing is a set of flags. With neither queued nor departed, no packet is being timed. Both
// are set for one that has left after a longWait.
type timing uint8

const (
	timesDownload timing = 1 << iota // the present sample, or else the next one
	queued
	departed
	byTimestamp
	// The upper four bits count each direction's higher samples in a row, up to confirmations.
	higherShift = iota
	flags       = 1<<higherShift - 1

	confirmations = 2
)

func (t timing) higher(d packet.Direction) int { return int(t>>(higherShift+2*d)) & 3 }

func (t *timing) setHigher(d packet.Direction, n int) {
	*t = *t&^(3<<(higherShift+2*d)) | timing(n)<<(higherShift+2*d)
}

func (t timing) direction() packet.Direction { return packet.Direction(t & timesDownload) }

// RTT returns the flow's round-trip time without the router's queues, or 0 if it is unknown or the entry nil.
func (e *Entry) RTT() time.Duration {
	if e == nil || e.rtt.beyond[packet.Upload] == 0 {
		return 0
	}
	return (time.Duration(e.rtt.beyond[packet.Upload]) + time.Duration(e.rtt.beyond[packet.Download])) << tickBits
}

// Departed has to be called when a packet with a Timer leaves the router, with the emulated delay that it has had.
// That counts for the flow's RTT, but not for RemoteRTTs. Without these calls, the table measures no RTT.
func (t *Table) Departed(p *packet.Packet, d packet.Direction, emulated, now time.Duration) {
	if p.Timer == 0 || ref(p.Timer) > t.flows.used { // the table has been rebuilt
		return
	}
	e := t.flows.at(ref(p.Timer))
	// A GSO packet may leave in several parts, of which the last counts.
	if e.timing&(queued|departed) != 0 && e.timing.direction() == d {
		left := ticksOf(max(now-emulated, 0))
		e.emulated = uint16(min(ticksOf(now)-left, sampleTimeout))
		if int32(left-e.rtt.since) < int32(longWait) {
			e.timing &^= queued
		}
		e.timing |= departed
		e.rtt.since = left
	}
}

// needsTiming is the quick test of whether time has anything to do.
func (e *Entry) needsTiming(now time.Duration) bool {
	return e.timing&(queued|departed) != 0 || ticksOf(now)-e.rtt.since >= sampleInterval || e.rtt.beyond[packet.Upload] == 0
}

// time ends a sample with p, or starts one. It has to be called before the entry counts p. It returns
// the sample if that is one for RemoteRTTs, or else 0.
func (e *Entry) time(p *packet.Packet, d packet.Direction, now time.Duration) (remoteRTT time.Duration) {
	elapsed := ticksOf(now) - e.rtt.since
	switch {
	case e.timing&(queued|departed) == 0:
	case elapsed >= sampleTimeout:
	case d == e.timing.direction():
		if !e.isRetransmission(p) { // an answer could be to either copy (Karn's algorithm)
			return 0
		}
	case e.timing&departed == 0 || !e.isAnswer(p):
		return 0
	default:
		beyondRouter := time.Duration(max(int32(elapsed)-int32(e.emulated), 1)) << tickBits
		if d == packet.Download && e.showsPath(p, beyondRouter, now) {
			remoteRTT = beyondRouter
		}
		e.addSample(d.Reverse(), uint16(max(elapsed, 1)), e.isPrompt(p, now))
		e.rtt.since = ticksOf(now)
		e.timing = e.timing&^flags | timing(d)
		if p.Proto() != packet.TCP || e.rtt.beyond[d] != 0 {
			return remoteRTT
		}
	}
	e.timing &^= queued | departed | byTimestamp
	// The directions take turns, unless the one whose turn it is has nothing that can be timed.
	hasTurn := d == e.timing.direction() || elapsed >= 2*sampleInterval || e.rtt.beyond[d] == 0
	if hasTurn && e.start(p, d, now) {
		e.timing = e.timing&^timesDownload | timing(d) | queued
		e.rtt.since = ticksOf(now)
		p.Timer = uint32(e.self)
	}
	return remoteRTT
}

// start reports whether p's answer can be recognised, and notes how.
func (e *Entry) start(p *packet.Packet, d packet.Direction, now time.Duration) bool {
	if p.Proto() == packet.ICMP {
		e.rtt.awaited = icmpSequence(p)
		return d == packet.Upload && p.IsQuery()
	}
	if p.Proto() != packet.TCP {
		isFirstExchange := e.bytes[packet.Download] == 0 || e.bytes[packet.Upload] == 0 && e.bytes[packet.Download] <= maxRequest
		return d == packet.Upload && (isFirstExchange || now-e.touched >= max(minSilence, 4*e.RTT()))
	}
	tcp := p.TCP()
	if takesSequenceSpace(p) {
		first := seqnum.Value(tcp.SequenceNumber())
		e.rtt.awaited = first.Add(seqnum.Size(len(p.Payload())))
		if tcp.Flags().Intersects(header.TCPFlagSyn | header.TCPFlagFin) {
			e.rtt.awaited++
		}
		own := &e.tcp.streams[d]
		// A SYN that is sent again was most likely lost, and a flow should not start without an RTT.
		return !own.known || !first.LessThan(own.next) || tcp.Flags().Contains(header.TCPFlagSyn)
	}
	value, _, ok := p.Timestamps()
	if ok {
		e.rtt.awaited = seqnum.Value(value)
		e.timing |= byTimestamp
	}
	return ok
}

// icmpSequence is at the same place in both IP versions.
func icmpSequence(p *packet.Packet) seqnum.Value {
	return seqnum.Value(header.ICMPv4(p.ICMP()).Sequence())
}

func takesSequenceSpace(p *packet.Packet) bool {
	return len(p.Payload()) > 0 || p.TCP().Flags().Intersects(header.TCPFlagSyn|header.TCPFlagFin)
}

func (e *Entry) isRetransmission(p *packet.Packet) bool {
	return p.Proto() == packet.TCP && e.timing&byTimestamp == 0 && takesSequenceSpace(p) &&
		seqnum.Value(p.TCP().SequenceNumber()).LessThan(e.rtt.awaited)
}

func (e *Entry) isAnswer(p *packet.Packet) bool {
	if p.Proto() == packet.ICMP {
		return icmpSequence(p) == e.rtt.awaited
	}
	if p.Proto() != packet.TCP {
		return true
	}
	ack := seqnum.Value(p.TCP().AckNumber())
	switch {
	case !p.TCP().Flags().Contains(header.TCPFlagAck), !e.tcp.streams[e.timing.direction()].covers(ack, oldAckSlack):
		return false
	case e.timing&byTimestamp != 0:
		_, echoed, ok := p.Timestamps()
		return ok && e.rtt.awaited.LessThanEq(seqnum.Value(echoed))
	}
	return e.rtt.awaited.LessThanEq(ack)
}

// isPrompt is false for an answer that may have waited for something else, and so must not raise the estimate.
func (e *Entry) isPrompt(p *packet.Packet, now time.Duration) bool {
	switch {
	case p.Proto() != packet.TCP:
		return true
	case e.timing&byTimestamp != 0: // a peer echoes a timestamp only when it has something to send
		return now-e.touched < e.RTT()/2
	}
	// A delayed ACK waits for the next segment, which the router's queue may hold up, or until its timer ends.
	ack := seqnum.Value(p.TCP().AckNumber())
	isForOneSegment := e.tcp.streams[e.timing.direction()].acked.Size(ack) <= maxSegment
	return ack == e.rtt.awaited && (e.timing&queued == 0 || !isForOneSegment)
}

func (e *Entry) addSample(d packet.Direction, sample uint16, mayRaise bool) {
	const leastStep = uint16(time.Millisecond >> tickBits)
	estimate := &e.rtt.beyond[d]
	switch {
	case *estimate == 0 || sample-sample/32 <= *estimate:
		*estimate = min(cmp.Or(*estimate, sample), sample)
		e.timing.setHigher(d, 0)
	case !mayRaise:
	case e.timing.higher(d) < confirmations:
		e.timing.setHigher(d, e.timing.higher(d)+1)
	default:
		*estimate += min((sample-*estimate)/2, *estimate/2+leastStep)
	}
}
