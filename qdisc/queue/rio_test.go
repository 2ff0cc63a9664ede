package queue

import (
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

var (
	paperIn, paperOut = Ramp{45, 60, 0.02}, Ramp{20, 40, 0.2}

	greenPacket  = testpacket.Spec{DSCP: 10, Len: 125}
	yellowPacket = testpacket.Spec{DSCP: 12, Len: 125}
	redPacket    = testpacket.Spec{Src: "10.0.0.3:1", DSCP: 14, Len: 125}
)

func TestRIOUsesOneRampForGreenAndOneForTheRest(t *testing.T) {
	for name, c := range map[string]struct {
		queued, arriving testpacket.Spec
		length           int
		cause            packet.Cause
		want             float64
	}{
		"yellow on its ramp":         {greenPacket, yellowPacket, 30, packet.Early, evenlySpread(0.1)},
		"red on the same ramp":       {greenPacket, redPacket, 30, packet.Early, evenlySpread(0.1)},
		"yellow behind much green":   {greenPacket, yellowPacket, 40, packet.Forced, 1},
		"green behind much red":      {redPacket, greenPacket, 40, packet.Early, 0},
		"green on its ramp":          {greenPacket, greenPacket, 54, packet.Early, evenlySpread(0.012)},
		"green past its upper bound": {greenPacket, greenPacket, 60, packet.Forced, 1},
	} {
		f := newFixture(RIO{instant, paperIn, paperOut})
		f.fill(c.queued, c.length)
		wantNear(t, name, f.dropShare(c.arriving, c.cause), c.want, 0.1)
	}
}

func TestRIOShieldsGreenFromAFlood(t *testing.T) {
	cfg := instant
	cfg.Weight = 0.002
	cfg.Limit.Packets = 400
	green := &source{spec: greenPacket, rate: 3 * qdisc.Mbit}
	flood := &source{spec: redPacket, rate: 3 * qdisc.Mbit}
	newFixture(RIO{cfg, paperIn, paperOut}).simulate(4*qdisc.Mbit, 20*time.Second, green, flood)
	wantNear(t, "green bit/s", green.delivered(), 3e6, 0.001)
	wantNear(t, "red bit/s", flood.delivered(), 1e6, 0.1)
}
