package queue

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/pion/rtcp"

	"qrouter/packet"
)

// maxStreams bounds the RTP streams that are followed, at 8 KiB each.
const maxStreams = 256

// streamKey names the two hosts as well, so that nobody else can report on a stream. A multicast one has only its SSRC.
type streamKey struct {
	ssrc        uint32
	lan, remote netip.Addr
}

// stream is one layer on its way to one receiver, or to a group.
type stream struct {
	layer packet.Layer
	// dropped has a bit for each sequence number that this queue did not let through.
	dropped [1 << 16 / 64]uint64
	reporter
	receivers
}

// reporter is the position of a receiver's latest report.
type reporter struct {
	reportedSeq uint16
	reportedAt  time.Duration
}

// The fixed headers of RFC 3550, sections 5.1 and 6.4.
const (
	rtpHeaderLen = 12
	rtpVersion   = 2
)

// media returns the payload of a packet that could be RTP or RTCP, and which of
// the two (RFC 5761, section 4).
func media(p *packet.Packet) (payload []byte, isRTCP bool) {
	if p.Proto() != packet.UDP || p.IsFragment() {
		return nil, false
	}
	payload = p.Payload()
	if len(payload) < rtpHeaderLen || payload[0]>>6 != rtpVersion {
		return nil, false
	}
	return payload, 192 <= payload[1] && payload[1] <= 223
}

func (q *layered) noteMedia(p *packet.Packet, dropped bool, now time.Duration) {
	rtp, isRTCP := media(p)
	if rtp == nil || isRTCP {
		return
	}
	seq := binary.BigEndian.Uint16(rtp[2:])
	key := streamKey{ssrc: binary.BigEndian.Uint32(rtp[8:])}
	sender, group := multicastEnds(&p.Flow)
	if !group.IsValid() {
		key.lan = p.Flow.LAN.Addr()
		key.remote = p.Flow.Remote.Addr()
	}
	s, fresh := q.streams.Use(key, sender)
	if !fresh && (s.sender != sender || s.group != group) {
		if now-s.sentAt < receiverTimeout {
			return // the SSRC is another's
		}
		s.members = nil
	}
	s.layer = p.Layer
	s.sender = sender
	s.group = group
	s.sentAt = now
	if fresh {
		s.reportedSeq = seq - 1
	}
	s.dropped[seq/64] &^= 1 << (seq % 64)
	if dropped {
		s.dropped[seq/64] |= 1 << (seq % 64)
	}
}

// Overhear implements qdisc.Listener.
func (q *layered) Overhear(p *packet.Packet, now time.Duration) {
	payload, isRTCP := media(p)
	if !q.Shed || !isRTCP {
		return
	}
	parts, err := rtcp.Unmarshal(payload)
	if err != nil {
		return // encrypted, or something else altogether
	}
	for _, part := range parts {
		var reports []rtcp.ReceptionReport
		var from uint32
		switch r := part.(type) {
		case *rtcp.ReceiverReport:
			from = r.SSRC
			reports = r.Reports
		case *rtcp.SenderReport:
			from = r.SSRC
			reports = r.Reports
		}
		for _, report := range reports {
			q.handleReport(&p.Flow, from, report, now)
		}
	}
}

// handleReport takes one reception report from the receiver with that SSRC.
func (q *layered) handleReport(f *packet.Flow, ssrc uint32, report rtcp.ReceptionReport, now time.Duration) {
	unicast := q.streams.Peek(streamKey{report.SSRC, f.LAN.Addr(), f.Remote.Addr()})
	if unicast != nil {
		if loss, ok := q.pathLoss(unicast, &unicast.reporter, report, now); ok {
			q.shed(q.session(unicast.layer.Session, now), unicast.layer.Index, loss, now)
		}
		return
	}
	multicast := q.streams.Peek(streamKey{ssrc: report.SSRC})
	if multicast != nil {
		q.handleGroupReport(multicast, f, ssrc, report, now)
	}
}

func (q *layered) handleGroupReport(s *stream, f *packet.Flow, ssrc uint32, report rtcp.ReceptionReport, now time.Duration) {
	addr, ok := s.reporterOf(f)
	if !ok {
		return
	}
	l := s.find(addr, ssrc, report, now)
	if l != nil {
		video := q.session(s.layer.Session, now)
		l.loss, _ = q.pathLoss(s, &l.reporter, report, now)
		if l.loss > 0 && s.mostLose(q.Threshold, video.changed+1) {
			q.shed(video, s.layer.Index, q.Threshold, now)
		}
	}
}

// mostlyDropped is the share of our own drops above which a report tells nothing of the path beyond.
const mostlyDropped = 0.75

// pathLoss returns the loss beyond this queue, if the report is about the top layer as that is now.
func (q *layered) pathLoss(s *stream, r *reporter, report rtcp.ReceptionReport, now time.Duration) (loss float64, counts bool) {
	// The receiver cannot tell this queue's drops from loss on the path. If they counted, a layer would be
	// shed again as soon as it is retried.
	ours := s.droppedShare(r, uint16(report.LastSequenceNumber))
	since := r.reportedAt
	video := q.session(s.layer.Session, now)
	r.reportedAt = now
	if ours > mostlyDropped || s.layer.Index >= video.open {
		return 0, false
	}
	video.watched[s.layer.Index] = now + q.HoldOff
	for _, until := range video.watched[s.layer.Index+1 : video.open] {
		if until > now {
			return 0, false // not the top layer
		}
	}
	if since < video.changed { // it tells of the time before the last change
		return 0, false
	}
	return (float64(report.FractionLost)/256 - ours) / (1 - ours), true
}

// droppedShare covers the packets since the last report, up to seq. It is 1 if there are none.
func (s *stream) droppedShare(r *reporter, seq uint16) float64 {
	span := seq - r.reportedSeq
	dropped := 0
	for r.reportedSeq != seq {
		r.reportedSeq++
		dropped += int(s.dropped[r.reportedSeq/64] >> (r.reportedSeq % 64) & 1)
	}
	if span == 0 {
		return 1
	}
	return float64(dropped) / float64(span)
}
