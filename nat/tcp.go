package nat

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"qrouter/packet"
)

// tcpState follows a connection far enough to choose its timeout (RFC 7857,
// section 2). It never drops a segment: the two ends validate them.
//
// The LAN host is believed. A segment from the WAN counts only if it
// acknowledges what the host has sent, which a sender off the path cannot know.
// That needs no window scale, so a connection can be picked up halfway, which
// gVisor's tcpconntrack cannot do; nor does its state fit a flow's memory.
type tcpState struct {
	streams [packet.NumDirections]stream
	// confirmed is set once the remote end has acknowledged the host's latest SYN.
	confirmed bool
	reset     bool
	// aborted is set once the router has reset the connection.
	aborted bool
}

// stream is one direction's sequence space. The bytes in flight are from acked to next.
type stream struct {
	acked, next     seqnum.Value
	known, finished bool
}

// oldAckSlack allows for acknowledgements that overtook each other (RFC 5961, section 5.2).
const oldAckSlack = 65535

func (s *stream) covers(v seqnum.Value, slack seqnum.Value) bool {
	return s.known && v.InRange(s.acked-slack, s.next+1)
}

func (s *stream) reach(v seqnum.Value) {
	if !s.known {
		s.acked = v
		s.next = v
		s.known = true
	} else if s.next.LessThan(v) {
		s.next = v
	}
}

// follow notes a segment, and reports whether it belongs to the connection.
func (s *tcpState) follow(tcp header.TCP, d packet.Direction) bool {
	flags := tcp.Flags()
	seq := seqnum.Value(tcp.SequenceNumber())
	ack := seqnum.Value(tcp.AckNumber())
	syn := flags.Contains(header.TCPFlagSyn)
	acks := flags.Contains(header.TCPFlagAck)
	own := &s.streams[d]
	peer := &s.streams[d.Reverse()]

	switch {
	case flags.Contains(header.TCPFlagRst):
		// An end accepts only the very next number (RFC 5961, section 3.2), which lies in flight.
		valid := own.covers(seq, 0) || !own.known && acks && peer.covers(ack, 0)
		s.reset = s.reset || valid
		return valid
	case syn && d == packet.Upload:
		*s = tcpState{} // whatever used these ports before is over
	case syn && !acks:
		if s.timer() == establishedTimer {
			return false // if the SYN is genuine, the host will answer it
		}
		if s.timer() == closingTimer {
			*s = tcpState{}
		}
		own.known = false
	case d == packet.Download:
		if !acks || !peer.covers(ack, oldAckSlack) {
			return false
		}
		own.known = own.known && (s.confirmed || !syn) // a forged SYN may have come first
		s.confirmed = true
	}

	length := len(tcp.Payload())
	if flags.Contains(header.TCPFlagFin) {
		own.finished = true
		length++
	}
	if syn {
		length++
	}
	own.reach(seq)
	own.reach(seq.Add(seqnum.Size(length)))
	if acks {
		peer.reach(ack)
		if peer.acked.LessThan(ack) {
			peer.acked = ack
		}
	}
	s.reset = false // the connection goes on, so the ends did not accept the reset
	return true
}

func (s *tcpState) timer() timer {
	switch {
	case s.reset || s.aborted || s.streams[packet.Upload].finished && s.streams[packet.Download].finished:
		return closingTimer
	case s.confirmed:
		return establishedTimer
	}
	return openingTimer
}

func (s *tcpState) state() State {
	switch {
	case s.timer() == closingTimer:
		return Closed
	case !s.confirmed:
		return Opening
	case s.streams[packet.Upload].finished:
		return LANClosed
	case s.streams[packet.Download].finished:
		return RemoteClosed
	}
	return Established
}

// resume leaves the sequence numbers to be picked up from the next segments.
func (s *tcpState) resume(state State) {
	s.confirmed = state != Opening
	s.streams[packet.Upload].finished = state == LANClosed || state == Closed
	s.streams[packet.Download].finished = state == RemoteClosed || state == Closed
}
