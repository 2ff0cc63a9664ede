//go:build guest

package guest

import (
	"fmt"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/papers/traffic"
	"qrouter/qdisc"
)

type shaper string

const (
	qrouter shaper = "qrouter"
	cake    shaper = "cake"
	release shaper = "release"
)

// releasedBinary is where e2e/guest/run installs the last release.
const releasedBinary = "/usr/local/bin/qrouter-released"

// link is a home's internet connection.
type link struct {
	up, down qdisc.Rate
	rtt      time.Duration
	// masquerade leaves NAT to the kernel under qrouter too.
	masquerade bool
}

// line is a home whose delay lies beyond the WAN, as a real one's does.
type line struct {
	*rig.Home
	link
	neighbour *rig.Host
}

func newLine(b *testing.B, k link, s shaper) *line {
	settings := fmt.Sprintf("[upload]\nrate = %q\n[download]\nrate = %q\n", k.up, k.down)
	if k.masquerade {
		settings += "[nat]\nenabled = false\n"
	}
	l := &line{Home: rig.NewHome(b, settings), link: k}
	for _, h := range []*rig.Host{l.Client, l.Server} {
		h.Sysctl("net.ipv4.tcp_no_metrics_save", "1") // or a round would start from the last one's window
	}
	// On the server's egress, netem also releases each packet from its socket. Otherwise TCP Small Queues
	// would count what waits in CAKE's ifb, and hold a download back without any loss.
	l.Server.Run("tc qdisc add dev eth0 root netem delay %dus limit 100000", k.rtt.Microseconds())
	if s == cake || k.masquerade {
		l.Masquerade()
	}
	switch s {
	case cake:
		// With "overhead 0" it counts IP bytes, as qrouter does.
		const options = "cake bandwidth %dbit overhead 0 nat diffserv4 "
		l.Gateway.Run("tc qdisc add dev eth0 root "+options+"dual-srchost", k.up)
		queueIngress(l.Gateway, fmt.Sprintf(options+"dual-dsthost ingress", k.down))
	case release:
		l.StartBinary(releasedBinary)
	case qrouter:
		l.Start()
	}
	rig.Eventually(b, "the server", func() bool { return l.Client.Reaches(rig.ServerIP) })
	return l
}

func queueIngress(h *rig.Host, qdisc string) {
	h.Run("ip link add in0 up type ifb")
	h.Run("tc qdisc add dev in0 root %s", qdisc)
	h.Run("tc qdisc add dev eth0 ingress")
	h.Run("tc filter add dev eth0 ingress matchall action mirred egress redirect dev in0")
}

// secondDevice returns a host at rig.NeighbourIP that has a MAC address of its own.
func (l *line) secondDevice() *rig.Host {
	if l.neighbour == nil {
		l.neighbour = rig.NewHost(l.Client.T)
		l.neighbour.Sysctl("net.ipv4.tcp_no_metrics_save", "1")
		l.Client.Run("ip link add link eth0 name lan0 netns %s type macvlan mode bridge", l.neighbour.Name)
		l.neighbour.BringUp("lan0", rig.NeighbourIP+"/24")
		l.neighbour.Route("default via " + rig.GatewayIP)
	}
	return l.neighbour
}

func (l *line) send(schedule traffic.Schedule, sources ...traffic.Source) (wait func() []traffic.Result) {
	return l.Client.Send(rig.HomeIP, l.Server, rig.ServerIP, schedule, sources...)
}

// added returns what the queues add to a flow's own RTT, in milliseconds.
func (k link) added(r traffic.Result) float64 { return milliseconds(r.MeanRTT - k.rtt) }

// ofPossible returns a TCP goodput as a percentage of what the link can carry.
func (k link) ofPossible(r traffic.Result, via traffic.Via) float64 {
	rate := k.up
	if via.Download {
		rate = k.down
	}
	return 100 * float64(r.Rate) / (float64(rate) * 1448 / 1500)
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

func mbits(r traffic.Result) float64 { return float64(r.Rate) / float64(qdisc.Mbit) }
