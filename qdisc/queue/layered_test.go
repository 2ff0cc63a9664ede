package queue

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

// video is one session of three layers, each an RTP stream whose SSRC is its index.
type video struct {
	*fixture
	t   *testing.T
	now time.Duration
	seq uint16
	// group is empty for a unicast video.
	group string
}

func newVideo(t *testing.T, limit int) *video {
	return &video{t: t, fixture: newFixture(Layered{Limit: Limit{Packets: limit, Bytes: 1e6}, Shed: true, Threshold: 0.05, HoldOff: 10 * time.Second})}
}

func (v *video) send(layer packet.Layer) packet.Cause {
	payload, err := (&rtp.Packet{Header: rtp.Header{Version: 2, SSRC: uint32(layer.Index), SequenceNumber: v.seq}}).Marshal()
	if err != nil {
		v.t.Fatal(err)
	}
	p := testpacket.Spec{Dst: v.group, Payload: payload}.Packet()
	p.Layer = layer
	v.last = packet.Accepted
	v.Enqueue(p, v.now)
	return v.last
}

// play sends for a second, and returns how many layers passed at its end.
func (v *video) play() (open int) {
	for range 100 {
		v.seq++
		v.now += 10 * time.Millisecond
		open = 0
		for index := range uint8(3) {
			if v.send(packet.Layer{Session: 1, Index: index}) == packet.Accepted {
				open++
			}
			v.Dequeue(v.now)
		}
	}
	return open
}

func (v *video) report(from string, losses ...float64) {
	var rr rtcp.ReceiverReport
	for ssrc, loss := range slices.Backward(losses) {
		rr.Reports = append(rr.Reports, rtcp.ReceptionReport{SSRC: uint32(ssrc), FractionLost: uint8(256 * loss), LastSequenceNumber: uint32(v.seq)})
	}
	payload, err := rr.Marshal()
	if err != nil {
		v.t.Fatal(err)
	}
	p := testpacket.Spec{Src: from, Dst: "10.0.0.2:1001", Payload: payload}.Packet()
	p.SetFlow(packet.Download)
	v.Queue.(*layered).Overhear(p, v.now)
}

const receiver = "203.0.113.9:2001"

func TestLayeredPushesOutTheHighestLayerAndKeepsTheOrder(t *testing.T) {
	v := newVideo(t, 4)
	for _, index := range []uint8{1, 2, 0, 2, 0, 2, 1, 1} {
		v.send(packet.Layer{Session: 1, Index: index})
	}
	var left []uint8
	for p := v.Dequeue(0); p != nil; p = v.Dequeue(0) {
		left = append(left, p.Layer.Index)
	}
	if !slices.Equal(left, []uint8{1, 0, 0, 1}) {
		t.Errorf("layers %v are left", left)
	}
}

func TestLayeredShedsTheTopLayerOnReportedLoss(t *testing.T) {
	v := newVideo(t, 10)
	for i, step := range []struct {
		from   string
		losses []float64
		open   int
	}{
		{receiver, []float64{0, 0, 0.04}, 3},
		{"192.0.2.1:1", []float64{0.5, 0.5, 0.5}, 3}, // not a receiver
		{receiver, []float64{0, 0.5, 0}, 3},          // not the top layer
		{receiver, []float64{0.5, 0.5, 0.5}, 2},      // one layer at a time
		{receiver, []float64{0.5, 0.5}, 1},
		{receiver, []float64{0.5}, 1}, // never the base
	} {
		if i == 0 {
			v.play()
		}
		v.report(step.from, step.losses...)
		if v.play() != step.open {
			t.Fatalf("step %d: want %d layers", i, step.open)
		}
	}
}

func TestLayeredTriesALayerAgainAndDiscountsItsOwnDrops(t *testing.T) {
	v := newVideo(t, 10)
	v.play()
	v.report(receiver, 0, 0, 0.5)
	for second := range 11 {
		open := v.play()
		if (open == 3) != (second >= 9) {
			t.Fatalf("after %d s: %d layers", second+1, open)
		}
	}
	v.report(receiver, 0, 0, 0.9) // the gap that we made
	v.play()
	v.report(receiver, 0, 0, 0)
	if v.play() != 3 {
		t.Error("shed again for our own drops")
	}
}

func TestLayeredTakesALossThatIsSetByHand(t *testing.T) {
	v := newVideo(t, 10)
	if v.send(packet.Layer{Session: 1, Index: 1, Loss: 0.1}) != packet.Shed || v.play() != 1 || v.send(packet.Layer{Session: 2, Index: 1}) != packet.Accepted {
		t.Error("it did not shed that layer and those above it, in that session alone")
	}
}

func TestLayeredStillReadsAReportAfterAnotherHostsManyStreams(t *testing.T) {
	v := newVideo(t, 10)
	v.play()
	for ssrc := range uint32(4 * maxStreams) {
		rtp := binary.BigEndian.AppendUint32([]byte{rtpVersion << 6, 96, 0, 0, 0, 0, 0, 0}, ssrc)
		p := testpacket.Spec{Src: "10.0.0.66:1", Payload: rtp}.Packet()
		p.Layer.Session = 2
		v.Enqueue(p, v.now)
		v.Dequeue(v.now)
	}
	v.report(receiver, 0, 0, 0.5)
	if v.play() != 2 {
		t.Error("the top layer is not shed")
	}
}

func TestLayeredShedsAGroupsLayerIfMostOfItsReceiversLose(t *testing.T) {
	v := newVideo(t, 10)
	v.group = "239.1.1.1:5004"
	for i, step := range []struct {
		losses [3]float64
		open   int
	}{{[...]float64{0.5, 0.5, 0.5}, 3}, {[...]float64{0.5, 0, 0}, 3}, {[...]float64{0.5, 0.04, 0}, 3}, {[...]float64{0.5, 0, 0.06}, 2}} {
		v.play()
		for receiver, loss := range step.losses {
			v.report(fmt.Sprintf("203.0.113.%d:1", receiver), 0, 0, loss)
		}
		open := v.play()
		if open != step.open {
			t.Fatalf("step %d: %d layers", i, open)
		}
	}
}
