package traffic

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"golang.org/x/net/ipv4"

	"qrouter/internal/linux/namespace"
)

// Video is a session of RTP layers over multicast. Each layer has a group, and its receivers
// report to the sender's own address, as in RFC 5760.
type Video struct {
	Groups []netip.AddrPort // the base layer's first
	// SSRC is the base layer's. The others' follow.
	SSRC uint32
	// Each layer has a packet of Size IP bytes in each Interval.
	Size                  int
	Interval, ReportEvery time.Duration
	// A sender with a HoldOff adapts to the reports, as Hwang, Ku and Kim's does. It stops the top
	// layer that has receivers if most of them report a loss of Threshold or more. After HoldOff it
	// tries one more layer.
	HoldOff   time.Duration
	Threshold float64
}

// videoSender is shared by the goroutine that sends and the one that listens.
type videoSender struct {
	Video
	mu           sync.Mutex
	activeLayers int
	changed      time.Time
	// losses has each layer's reports since the last decision, by receiver.
	losses []map[uint32][]float64
}

// Send returns when ctx is done.
func (v Video) Send(ctx context.Context, from *namespace.Net) error {
	var socket *net.UDPConn
	if err := from.Do(func() (err error) { socket, err = net.ListenUDP("udp4", nil); return err }); err != nil {
		return err
	}
	defer func() { _ = socket.Close() }()
	s := &videoSender{Video: v}
	s.setLayers(len(v.Groups))
	go s.listen(socket)
	const (
		hops    = 16
		headers = 28 + 12
	)
	err := ipv4.NewPacketConn(socket).SetMulticastTTL(hops)
	numbers := make([]uint16, len(v.Groups))
	payload := make([]byte, v.Size-headers)
	decision := time.Now()
	for next := time.Now(); ctx.Err() == nil && err == nil; time.Sleep(time.Until(next)) {
		next = next.Add(v.Interval/2 + rand.N(v.Interval))
		if v.HoldOff > 0 && time.Since(decision) > 3*v.ReportEvery {
			decision = time.Now()
			s.adapt()
		}
		for layer := range s.activeLayers {
			numbers[layer]++
			datagram, _ := (&rtp.Packet{
				Header:  rtp.Header{Version: 2, PayloadType: 96, SSRC: v.SSRC + uint32(layer), SequenceNumber: numbers[layer]},
				Payload: payload,
			}).Marshal() // it has no extensions
			_, failure := socket.WriteToUDPAddrPort(datagram, v.Groups[layer])
			err = errors.Join(err, failure)
		}
	}
	return err
}

func (s *videoSender) setLayers(activeLayers int) {
	s.activeLayers = activeLayers
	s.changed = time.Now()
	s.losses = make([]map[uint32][]float64, len(s.Groups))
	for i := range s.losses {
		s.losses[i] = map[uint32][]float64{}
	}
}

func (s *videoSender) listen(socket *net.UDPConn) {
	for datagram := make([]byte, 1500); ; {
		n, err := socket.Read(datagram)
		if err != nil {
			return
		}
		var rr rtcp.ReceiverReport
		if rr.Unmarshal(datagram[:n]) == nil && len(rr.Reports) == 1 && rr.Reports[0].SSRC-s.SSRC < uint32(len(s.Groups)) {
			s.mu.Lock()
			layer := s.losses[rr.Reports[0].SSRC-s.SSRC]
			if s.HoldOff > 0 && time.Since(s.changed) > 2*s.ReportEvery { // earlier reports describe the time before the change
				layer[rr.SSRC] = append(layer[rr.SSRC], float64(rr.Reports[0].FractionLost)/256)
			}
			s.mu.Unlock()
		}
	}
}

// adapt is the algorithm of the paper's figure 3.
func (s *videoSender) adapt() {
	s.mu.Lock()
	defer s.mu.Unlock()
	top := s.activeLayers - 1
	losing := 0
	for top > 0 && len(s.losses[top]) == 0 {
		top--
	}
	for _, losses := range s.losses[top] {
		slices.Sort(losses)
		if losses[(len(losses)-1)/2] >= s.Threshold {
			losing++
		}
	}
	if top > 0 && 2*losing > len(s.losses[top]) {
		s.setLayers(top)
	} else if s.activeLayers < len(s.Groups) && time.Since(s.changed) >= s.HoldOff {
		s.setLayers(s.activeLayers + 1)
	}
	for _, losses := range s.losses {
		clear(losses)
	}
}

// Receive joins one layer, and calls arrived for each packet until ctx is done.
func (v Video) Receive(ctx context.Context, at *namespace.Net, layer int, arrived func()) error {
	var socket *net.UDPConn
	err := at.Do(func() (err error) {
		socket, err = net.ListenMulticastUDP("udp4", nil, net.UDPAddrFromAddrPort(v.Groups[layer]))
		return err
	})
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	var header rtp.Header
	var reported, count uint16
	own := rand.Uint32()
	lastReport := time.Now()
	for datagram := make([]byte, v.Size); ; {
		n, sender, err := socket.ReadFromUDPAddrPort(datagram)
		if err == nil {
			_, err = header.Unmarshal(datagram[:n])
		}
		if ctx.Err() != nil {
			return nil //nolint:nilerr // that has closed the socket
		} else if err != nil {
			return err
		}
		arrived()
		if reported == 0 {
			reported = header.SequenceNumber - 1
		}
		count++
		if time.Since(lastReport) >= v.ReportEvery {
			expected := max(int(header.SequenceNumber-reported), 1)
			report, _ := rtcp.ReceiverReport{SSRC: own, Reports: []rtcp.ReceptionReport{{ // one report always fits
				SSRC:               header.SSRC,
				LastSequenceNumber: uint32(header.SequenceNumber),
				FractionLost:       uint8(min(max(expected-int(count), 0)*256/expected, math.MaxUint8)),
			}}}.Marshal()
			_, _ = socket.WriteToUDPAddrPort(report, sender) // the next one will do
			reported = header.SequenceNumber
			count = 0
			lastReport = time.Now()
		}
	}
}
