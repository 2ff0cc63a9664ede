package autorate

import (
	"context"
	"net/netip"
	"time"

	"qrouter/internal/config"
	"qrouter/router"
)

const (
	// The reflectors are pinged in rotation: one in each probePeriod while packets pass, and one in every idleTicks of them while few do.
	probePeriod = 40 * time.Millisecond
	idleTicks   = 5
	// idlePackets is the rate of packets, in a second, up to which the line counts as idle.
	idlePackets = 100
)

// prober pings past the router's own queues. It is a router.Prober, or a test's simulated line.
type prober struct {
	probe  func(to netip.Addr, asksTime bool)
	echoes <-chan router.Echo
	close  func()
}

// run pings until ctx is done. It calls take with each answer, and tick once in each probePeriod.
// tick ends the run by returning false. The prober is closed afterwards.
func (p prober) run(ctx context.Context, spec *config.Spec, reflectors []netip.Addr, take func(Sample), tick func() bool) {
	defer p.close()
	ticker := time.NewTicker(probePeriod)
	defer ticker.Stop()
	var latest router.Echo
	var ticks int
	targets := newRotation(reflectors)
	busy := true
	for {
		select {
		case <-ctx.Done():
			return
		case echo := <-p.echoes:
			busy = isBusy(latest, echo)
			latest = echo
			targets.answered(echo.From, echo.HasTimestamp)
			take(sampleOf(echo, spec))
		case <-ticker.C:
			if !tick() {
				return
			}
			ticks++
			if busy || ticks%idleTicks == 0 {
				p.probe(targets.next())
			}
		}
	}
}

// isBusy reports whether more than a few packets have passed between two echoes.
func isBusy(earlier, later router.Echo) bool {
	const ownPackets = 2 // the probe and its answer
	var packets uint64
	for d, carried := range later.Carried {
		packets += carried.Packets - min(earlier.Carried[d].Packets, carried.Packets)
	}
	return float64(packets) > ownPackets+idlePackets*(later.Sent-earlier.Sent).Seconds()
}

const ipHeaderLen = 20

// sampleOf counts bytes as the shaper does, with each packet's overhead.
func sampleOf(echo router.Echo, spec *config.Spec) Sample {
	sample := Sample{From: echo.From, Sent: echo.Sent, Received: echo.Received, Timestamp: echo.Timestamp, HasTimestamp: echo.HasTimestamp}
	for d, carried := range echo.Carried {
		overhead := max(spec.Router.Pipelines[d].Shaper.Overhead, -ipHeaderLen) // so that the sum never falls
		sample.Bytes[d] = uint64(int64(carried.Bytes) + int64(carried.Packets)*int64(overhead))
	}
	return sample
}
