package qdisc_test

import (
	"fmt"
	"math"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/mark"
	"qrouter/qdisc/queue"
	"qrouter/qdisc/sched"
)

var (
	zeroQueues = []qdisc.QueueConfig{
		queue.FIFO{}, queue.RED{}, queue.RIO{}, queue.MFRED{}, queue.FQA{}, queue.FRED{}, queue.BLUE{}, queue.ORANGE{}, queue.Layered{}, queue.FQCoDel{},
	}
	zeroMarkers = []qdisc.MarkerConfig{mark.UFTCM{}, mark.TokenBucket{}, mark.AFM{}, mark.REDP{}}
)

func TestAPipelineOfZeroValuesCarriesALightLoad(t *testing.T) {
	for i, q := range append(zeroQueues, nil) {
		for _, s := range []qdisc.SchedulerConfig{nil, sched.Fuzzy{}, sched.WRR{}, sched.Priority{}} {
			cfg := qdisc.Config{Scheduler: s, Shaper: qdisc.Shaper{Rate: 10 * qdisc.Mbit}}
			for class := range cfg.Classes {
				cfg.Classes[class] = qdisc.ClassConfig{Queue: q, Markers: zeroMarkers[i%4:][:1]}
			}
			pl := qdisc.New(cfg, nil, nil)
			sent := 0
			for n := range 600 { // in bursts of five for each class
				now := time.Duration(n/30) * 100 * time.Millisecond
				drainUntil(pl, now, func(*packet.Packet, time.Duration) { sent++ })
				pl.Enqueue(testpacket.Spec{DSCP: dscpOf[n%6], Len: 1000}.Packet(), now)
			}
			drainUntil(pl, time.Hour, func(*packet.Packet, time.Duration) { sent++ })
			if sent != 600 {
				t.Errorf("%T under %T: %d of 600 packets", q, s, sent)
			}
		}
	}
}

func TestQueuesAndMarkersNeedNoEnv(t *testing.T) {
	for _, cfg := range zeroQueues {
		q := cfg.NewQueue(qdisc.Env{})
		held := 0
		for range 3000 {
			q.Enqueue(testpacket.Spec{Len: 1000}.Packet(), 0)
		}
		for fill := q.Fill(); q.Dequeue(0) != nil && !math.IsNaN(fill); {
			held++
		}
		if held < 2 || held > 1000 {
			t.Errorf("%T holds %d of 3000", cfg, held)
		}
	}
	for _, cfg := range zeroMarkers {
		p := testpacket.Spec{DSCP: dscpOf[packet.AF1], Len: 1000}.Packet()
		cfg.NewMarker(qdisc.Env{}).Mark(p, 0)
		if p.Colour() != packet.Green {
			t.Errorf("%T makes a first packet %v", cfg, p.Colour())
		}
	}
}

func TestTheShaperIsExactAtEveryRate(t *testing.T) {
	const packets = 5000
	for _, rate := range []qdisc.Rate{qdisc.Kbit, 333 * qdisc.Kbit, 20 * qdisc.Mbit, 2500 * qdisc.Mbit, 10 * qdisc.Gbit} {
		for _, lateBy := range []time.Duration{0, 3 * time.Millisecond} { // how often the caller looks must not matter
			pl := newPipeline(t, fmt.Sprintf("rate = %q\nclass.be = {queue = 'fifo', limit = '%dp'}", rate, packets), nil)
			for i := range packets {
				pl.Enqueue(testpacket.Spec{Len: 64 + i*37%1437}.Packet(), 0)
			}
			bits := 0.0
			sent := 0
			for due, pending := pl.Due(); pending; due, pending = pl.Due() {
				for p := pl.Dequeue(due + lateBy); p != nil; p = pl.Dequeue(due + lateBy) {
					// Each packet's time is rounded up to a nanosecond.
					off := float64(p.Stamp) - bits/float64(rate)*1e9
					if off < -1 || off > float64(sent+1) {
						t.Fatalf("%v, %v late: packet %d leaves %.0f ns off", rate, lateBy, sent, off)
					}
					bits += 8 * float64(p.Size())
					sent++
				}
			}
			if sent != packets {
				t.Errorf("%v: %d packets", rate, sent)
			}
		}
	}
}
