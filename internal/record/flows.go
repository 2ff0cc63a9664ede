package record

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"qrouter/packet"
	"qrouter/router"
)

var flowColumns = []string{"time_s", "interval_s", "node", "direction", "host", "proto", "lan", "remote", "class", "rate_bps", "rtt_ms", "loss", "dropped_bytes"}

const (
	// busiestFlows is how many flows of each direction a sample has.
	busiestFlows = 32
	// otherFlows is the protocol of the row that sums all others.
	otherFlows = "other"
	// timePerFlow lengthens the interval between two listings of a large flow table, so that they take less than
	// 1% of the forwarding thread.
	timePerFlow = 50 * time.Microsecond
)

// flowMeter finds what each flow has carried since the last listing.
type flowMeter struct {
	router   *router.Router
	nameOf   func(netip.Addr) string
	listedAt time.Time
	bytes    map[packet.Flow][packet.NumDirections]uint64
	spare    router.FlowDrops
}

func newFlowMeter(r *router.Router, nameOf func(netip.Addr) string) *flowMeter {
	m := &flowMeter{router: r, nameOf: nameOf, spare: make(router.FlowDrops, router.MaxFlowDrops)}
	r.SwapFlowDrops(make(router.FlowDrops, router.MaxFlowDrops))
	m.lines(period{}, time.Now()) // flows that were restored from a file have carried their bytes before
	return m
}

func (m *flowMeter) isDue(now time.Time) bool {
	return now.Sub(m.listedAt) >= time.Duration(len(m.bytes))*timePerFlow
}

type flowSample struct {
	flow             packet.Flow
	class            packet.Class
	rtt              time.Duration
	offered, dropped uint64
}

func (f flowSample) line(p period, rtt string, names ...string) []byte {
	return csvLine(append(p.cells(names...), p.rate(f.offered-f.dropped), rtt, fmt.Sprintf("%.5f", float64(f.dropped)/float64(f.offered)), count(f.dropped)))
}

// lines sets the period's length itself.
func (m *flowMeter) lines(p period, now time.Time) (lines []byte) {
	p.length = now.Sub(m.listedAt)
	m.listedAt = now
	drops := m.router.SwapFlowDrops(m.spare)
	bytes := make(map[packet.Flow][packet.NumDirections]uint64, len(m.bytes))
	var active [packet.NumDirections][]flowSample
	for record := range m.router.Flows() {
		bytes[record.Flow] = record.Bytes
		for d, total := range record.Bytes {
			earlier := m.bytes[record.Flow][d]
			if total < earlier { // a new flow with the same ports
				earlier = 0
			}
			if total > earlier {
				active[d] = append(active[d], flowSample{record.Flow, record.Class, record.RTT, total - earlier, min(drops[record.Flow][d], total-earlier)})
			}
		}
	}
	clear(drops)
	m.spare = drops
	m.bytes = bytes
	for d := range packet.NumDirections {
		slices.SortFunc(active[d], func(a, b flowSample) int { return cmp.Compare(b.offered, a.offered) })
		for _, f := range active[d][:min(len(active[d]), busiestFlows)] {
			rtt := ""
			if f.rtt > 0 && f.flow.Proto == packet.TCP { // a UDP flow's measured RTT can be far from its path's
				rtt = milliseconds(f.rtt)
			}
			lines = append(lines, f.line(p, rtt, d.String(), textCell(m.nameOf(f.flow.LAN.Addr())), f.flow.Proto.String(), f.flow.LAN.String(), f.flow.Remote.String(), f.class.String())...)
		}
		var rest flowSample
		for _, f := range active[d][min(len(active[d]), busiestFlows):] {
			rest.offered += f.offered
			rest.dropped += f.dropped
		}
		if rest.offered > 0 {
			lines = append(lines, rest.line(p, "", d.String(), "", otherFlows, "", "", "")...)
		}
	}
	return lines
}
