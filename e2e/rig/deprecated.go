package rig

import (
	"net"
	"testing"
	"time"

	"qrouter/qdisc"
)

// These are released names. The package can be imported from outside, so they stay.

// Deprecated: Use AttachMode.
type Way = AttachMode

// Deprecated: Use UDPSocket.
type Datagrams = UDPSocket

// Deprecated: Use Timeout.
const Patience = Timeout

// Deprecated: Use BurstFIFO.
const RoomForABurst = BurstFIFO

// Deprecated: Use EachAttachMode.
func EachWay(t *testing.T, test func(*testing.T, AttachMode)) { EachAttachMode(t, test) }

// Deprecated: Use AddThirdNetwork.
func (h *Home) AddThird(device string) *Host { return h.AddThirdNetwork(device) }

// Deprecated: Use RecreateWAN.
func (h *Home) Redial(mode AttachMode) { h.RecreateWAN(mode) }

// Deprecated: Use AddFarHost.
func (l *Lab) Extend(mtu int) *Host { return l.AddFarHost(mtu) }

// Deprecated: Use LatencyBehindBottleneck.
func DelayBehindALine(t testing.TB, countDrops string, length time.Duration) (time.Duration, float64) {
	return LatencyBehindBottleneck(t, countDrops, length)
}

// Deprecated: Use SkipOrFail.
func Lacking(t testing.TB, reason string) { SkipOrFail(t, reason) }

// Deprecated: Use NewLabWithFlows.
func NewCrowdedLab(t testing.TB, flows int, settings string) *Lab {
	return NewLabWithFlows(t, flows, settings)
}

// Deprecated: Use ParseRTTs.
func RoundTrips(output string) []time.Duration { return ParseRTTs(output) }

// Deprecated: Use StartShapedHome.
func StartTwoRates(t testing.TB, up, down, settings string) *Home {
	return StartShapedHome(t, up, down, settings)
}

// Deprecated: Use CountBy.
func Tally[K comparable](s *Sniffer, property func(head []byte) K) map[K]int {
	return CountBy(s, property)
}

// Deprecated: Use ReportEndpoints.
func TellEnds(conn net.Conn) { ReportEndpoints(conn) }

// Deprecated: Use WantRate.
func WantPace(t testing.TB, what string, arrivals []time.Duration, size int, rate qdisc.Rate) {
	WantRate(t, what, arrivals, size, rate)
}
