package qdisc_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

func arrivalsOf(pl *qdisc.Pipeline) (times []time.Duration) {
	drainUntil(pl, time.Hour, func(_ *packet.Packet, at time.Duration) { times = append(times, at) })
	return times
}

func TestNoPacketWaitsBehindOneWithAnEarlierLongerDelay(t *testing.T) {
	for _, before := range []string{"delay = '3s'", "delay = '3s'\njitter = '1s'", "delay = '3s'\nrate = '1mbit'"} {
		pl := newPipeline(t, before, rand.New(rand.NewPCG(1, 1)))
		pl.Enqueue(testpacket.Spec{}.Packet(), 0)
		pl.Reconfigure(pipelineConfig(t, "delay = '10ms'"), time.Second)
		pl.Enqueue(testpacket.Spec{}.Packet(), time.Second)
		times := arrivalsOf(pl)
		if len(times) != 2 || times[0] != 1010*time.Millisecond || times[1] < 2*time.Second {
			t.Errorf("after %q they arrive at %v", before, times)
		}
	}
}

func TestANewTraceBeginsAtItsStartAndTheSameGoesOn(t *testing.T) {
	const ms = time.Millisecond
	traced := qdisc.Config{Shaper: qdisc.Shaper{Trace: qdisc.Trace{1 * ms, 2 * ms, 2000 * ms}}}
	pl := qdisc.New(qdisc.Config{}, nil, nil)
	var times []time.Duration
	for _, now := range []time.Duration{800 * ms, 900 * ms} {
		traced.Line.Loss += 1e-9
		pl.Reconfigure(traced, now)
		pl.Enqueue(testpacket.Spec{Len: 1500}.Packet(), now)
		times = append(times, arrivalsOf(pl)...)
	}
	want := []time.Duration{801 * ms, 2800 * ms}
	if !slices.Equal(times, want) {
		t.Errorf("they leave at %v, want %v", times, want)
	}
}

func TestABufferIsOneFIFOForAllClasses(t *testing.T) {
	pl := newPipeline(t, "rate = '8mbit'\nbuffer = '300ms'", rand.New(rand.NewPCG(1, 1)))
	for i := range 400 {
		p := testpacket.Spec{Len: 1000}.Packet()
		p.Class = packet.Class(i) % packet.NumClasses
		pl.Enqueue(p, 0)
	}
	times := arrivalsOf(pl)
	if len(times) != 301 || times[300] != 300*time.Millisecond || pl.Stats(time.Hour)[packet.BestEffort].Drops[packet.Overflow] != 99 {
		t.Errorf("%d arrive, the last at %v", len(times), times[len(times)-1])
	}
}
