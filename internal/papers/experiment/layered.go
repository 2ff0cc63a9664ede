package experiment

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/pion/rtcp"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/newpacket"
	"qrouter/internal/report"
	"qrouter/packet"
)

// Each layer is 200 packets of 1000 bytes a second, so packets a second are KB/s.
const (
	sessions      = 2
	layers        = 4
	layerInterval = 5 * time.Millisecond
	rtpLen        = 1000 - 28

	secondStarts     = 50 * time.Second
	congestionStarts = 160 * time.Second
	layeredEnds      = 260 * time.Second
	layerHoldOff     = 20 * time.Second
	sharedRate       = "6.4mbit"
	layeredBin       = 10 * time.Second
)

// bottleneckKeys describe the downstream link, which has room for one layer and a little more.
var bottleneckKeys = keys{"link.rate": "1.64mbit", "class.af4.queue": "fifo", "class.af4.limit": "20p"}

// rtpStream is one layer: its sender's state, and its receiver's statistics (RFC 3550, appendix
// A.3).
type rtpStream struct {
	packet                     *packet.Packet
	next                       time.Duration
	sent                       uint16
	highest, reported, arrived uint16
}

func (s *rtpStream) receive(p *packet.Packet) {
	s.highest = binary.BigEndian.Uint16(p.Payload()[2:])
	s.arrived++
}

// report returns nil if nothing has arrived since the last one.
func (s *rtpStream) report(i int) *packet.Packet {
	expected := int(s.highest - s.reported)
	arrived := int(s.arrived)
	s.reported = s.highest
	s.arrived = 0
	if expected == 0 {
		return nil
	}
	lost := min(max(expected-arrived, 0)*256/expected, math.MaxUint8)
	payload, _ := rtcp.ReceiverReport{Reports: []rtcp.ReceptionReport{ // one report always fits
		{SSRC: uint32(i), FractionLost: uint8(lost), LastSequenceNumber: uint32(s.highest)},
	}}.Marshal()
	lan, remote := flowAt(i)
	p := newpacket.UDP(remote, lan, payload)
	p.SetFlow(packet.Download)
	return p
}

// videoBins has the packets that each session's receiver got in each bin.
type videoBins [sessions][layeredEnds / layeredBin]float64

func (b *videoBins) rate(session int, from, to time.Duration) (sum float64) {
	for _, n := range b[session][from/layeredBin : to/layeredBin] {
		sum += n
	}
	return sum / (to - from).Seconds()
}

func playVideos(cfg, bottleneck *config.Spec, seed uint64) (received videoBins) {
	rng := rand.New(rand.NewPCG(seed, 0))
	var streams [sessions * layers]rtpStream
	for i := range streams {
		payload := make([]byte, rtpLen)
		// version, payload type and SSRC
		payload[0] = 2 << 6
		payload[1] = 96
		payload[11] = byte(i)
		lan, remote := flowAt(i)
		streams[i] = rtpStream{
			packet: newpacket.UDP(lan, remote, payload),
			next:   time.Duration(i/layers)*secondStarts + time.Duration(rng.Int64N(int64(layerInterval))),
		}
	}
	arrive := func(i int, p *packet.Packet, at time.Duration) {
		streams[i].receive(p)
		received[i/layers][min(at, layeredEnds-1)/layeredBin]++
	}
	further := newLink(bottleneck, rng, func(p *packet.Packet, at time.Duration) { arrive(flowIndex(p), p, at) })
	shared := newLink(cfg, rng, func(p *packet.Packet, at time.Duration) {
		i := flowIndex(p)
		if i < layers && at >= congestionStarts {
			further.send(p, at)
		} else {
			arrive(i, p, at)
		}
	})

	nextReport := time.Second
	for now := time.Duration(0); now < layeredEnds; {
		s := &streams[0]
		for i := range streams {
			if streams[i].next < s.next {
				s = &streams[i]
			}
		}
		now = s.next
		s.sent = s.sent + 1
		binary.BigEndian.PutUint16(s.packet.Payload()[2:], s.sent)
		shared.send(s.packet, now)
		s.next += layerInterval/2 + time.Duration(rng.Int64N(int64(layerInterval)))
		if now >= nextReport {
			for i := range streams {
				p := streams[i].report(i)
				if p != nil {
					shared.Overhear(p, now)
				}
			}
			nextReport += time.Second
		}
	}
	return received
}

func runLayered(r *runner, result *report.Result) error {
	result.Setup = "Two sessions of four RTP layers, each of 200 KB/s, share 800 KB/s in class AF4, in virtual time. The second starts at 50 s. " +
		"From 160 s on, the first crosses a further link of 205 KB/s. Receivers send RTCP reports once a second, and the senders never adapt."
	s := setting{link: keys{"link.rate": sharedRate}}
	for i := range sessions * layers {
		s.rules = append(s.rules, keys{
			"remote_port": fmt.Sprint(firstPort + i),
			"dscp":        "AF41",
			"session":     fmt.Sprint(1 + i/layers),
			"layer":       fmt.Sprint(1 + i%layers),
		})
	}
	bottleneck, err := setting{link: bottleneckKeys}.virtual(variant{})
	if err != nil {
		return err
	}
	const (
		shared    = "both, 70 to 160 s"
		congested = "one congested, from 170 s"
	)
	phases := result.Add(report.Table{
		ID:      "phases",
		Title:   "What each session receives",
		RowsAre: "phase",
		Unit:    "KB/s",
		Format:  "%.0f",
		Plot:    report.Bars,
	})
	course := result.Add(report.Table{
		ID:      "course",
		Title:   "Figure 5: what each session receives",
		RowsAre: "seconds",
		Unit:    "KB/s",
		Format:  "%.0f",
		Plot:    report.Lines,
	})
	name := func(v string, session int) string { return fmt.Sprintf("%s, session %d", v, session) }
	shedding := newVariant("shedding", keys{"class.af4.queue": "layered"})
	for _, v := range r.variants(shedding.with("baseline", keys{"class.af4.shed": "false"}), shedding) {
		r.simulate(s, v, func(cfg *config.Spec, seed uint64) func() {
			received := playVideos(cfg, bottleneck, seed)
			return func() {
				for session := range sessions {
					phases.Record(shared, name(v.name, session+1), received.rate(session, 70*time.Second, congestionStarts))
					phases.Record(congested,
						name(v.name, session+1),
						received.rate(session, congestionStarts+layeredBin, layeredEnds))
					for at := time.Duration(0); at < layeredEnds; at += layeredBin {
						course.Record(
							fmt.Sprint((at + layeredBin/2).Seconds()),
							name(v.name, session+1),
							received.rate(session, at, at+layeredBin))
					}
				}
			}
		})
	}
	if err := r.finishVirtual(); err != nil {
		return err
	}

	// near cites the paper's figures for both sessions, and tells whether ours are within 5% of them.
	near := func(phase, v string, papers ...float64) (holds bool, found string) {
		holds = true
		for i, paper := range papers {
			phases.Cite(phase, name(v, i+1), paper)
			holds = holds && math.Abs(phases.Mean(phase, name(v, i+1))/paper-1) <= 0.05
		}
		return holds, fmt.Sprintf("%.0f and %.0f KB/s", phases.Mean(phase, name(v, 1)), phases.Mean(phase, name(v, 2)))
	}
	c := claims{result}
	for _, v := range []string{"baseline", "shedding"} {
		holds, found := near(shared, v, 400, 400)
		subject := v
		if v == "baseline" {
			subject = "the baseline"
		}
		c.state("With "+subject+", both sessions get 400 KB/s.", holds, found)
	}
	holds, found := near(congested, "shedding", 200, 600)
	c.state("With shedding, the congested session falls to 200 KB/s and the other rises to 600.", holds, found)
	gain := phases.Mean(congested, name("shedding", 2))
	base := phases.Mean(congested, name("baseline", 2))
	c.ordering("The other session gets more than with the baseline.",
		gain > 1.2*base,
		fmt.Sprintf("%.0f against %.0f KB/s", gain, base))
	holds, found = near(congested, "baseline", 200, 200)
	c.state("The baseline pulls both down to 200 KB/s.",
		holds,
		found+". Pushing out knows nothing of congestion further on, and these senders do not adapt to it")
	if !namespace.Privileged() || tun.Available() != nil {
		result.Setup += " The multicast part is left out, since it needs /dev/net/tun, and root or user namespaces."
		return nil //nolint:nilerr // the rest needs neither
	}
	return runLayeredMulticast(r, result)
}
