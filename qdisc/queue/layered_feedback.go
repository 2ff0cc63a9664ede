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

// streamKey names the two hosts as well, so that nobody else can report on a stream.
type streamKey struct {
	ssrc        uint32
	lan, remote netip.Addr
}

// stream is one layer on its way to one receiver.
type stream struct {
	layer packet.Layer
	// dropped has a bit for each sequence number that this queue did not let through.
	dropped     [1 << 16 / 64]uint64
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
	if payload = p.Payload(); len(payload) < rtpHeaderLen || payload[0]>>6 != rtpVersion {
		return nil, false
	}
	return payload, 192 <= payload[1] && payload[1] <= 223
}

func (q *layered) noteMedia(p *packet.Packet, dropped bool) {
	rtp, isRTCP := media(p)
	if rtp == nil || isRTCP {
		return
	}
	seq := binary.BigEndian.Uint16(rtp[2:])
	s, fresh := q.streams.Use(streamKey{binary.BigEndian.Uint32(rtp[8:]), p.Flow.LAN.Addr(), p.Flow.Remote.Addr()}, p.Flow.LAN.Addr())
	if s.layer = p.Layer; fresh {
		s.reportedSeq = seq - 1
	}
	if s.dropped[seq/64] &^= 1 << (seq % 64); dropped {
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
		switch r := part.(type) {
		case *rtcp.ReceiverReport:
			reports = r.Reports
		case *rtcp.SenderReport:
			reports = r.Reports
		}
		for _, report := range reports {
			if s := q.streams.Peek(streamKey{report.SSRC, p.Flow.LAN.Addr(), p.Flow.Remote.Addr()}); s != nil {
				q.heed(s, report, now)
			}
		}
	}
}

// mostlyDropped is the share of our own drops above which a report tells nothing of the path beyond.
const mostlyDropped = 0.75

func (q *layered) heed(s *stream, report rtcp.ReceptionReport, now time.Duration) {
	// The receiver cannot tell our drops from the path's. Counted, ours would
	// have a layer shed again as soon as it is tried.
	ours := s.droppedShare(uint16(report.LastSequenceNumber))
	since, video := s.reportedAt, q.session(s.layer.Session, now)
	if s.reportedAt = now; ours > mostlyDropped || s.layer.Index >= video.open {
		return
	}
	video.watched[s.layer.Index] = now + q.HoldOff
	for _, until := range video.watched[s.layer.Index+1 : video.open] {
		if until > now {
			return // not the top layer
		}
	}
	if since >= video.changed { // or it tells of the time before the last change
		q.shed(video, s.layer.Index, (float64(report.FractionLost)/256-ours)/(1-ours), now)
	}
}

// droppedShare covers the packets since the last report, up to seq. It is 1 if there are none.
func (s *stream) droppedShare(seq uint16) float64 {
	span := seq - s.reportedSeq
	dropped := 0
	for s.reportedSeq != seq {
		s.reportedSeq++
		dropped += int(s.dropped[s.reportedSeq/64] >> (s.reportedSeq % 64) & 1)
	}
	if span == 0 {
		return 1
	}
	return float64(dropped) / float64(span)
}
