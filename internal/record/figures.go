package record

import (
	"cmp"
	"maps"
	"slices"

	"qrouter/internal/report"
)

// minBulkBits leaves pings and control connections out of the figures for flows.
const minBulkBits = 8 * 20_000

// busiestLinks returns the links with the most traffic first.
func (r *run) busiestLinks() []*link {
	return slices.SortedFunc(maps.Values(r.links), func(a, b *link) int { return cmp.Or(cmp.Compare(b.sentBits, a.sentBits), cmp.Compare(a.name, b.name)) })
}

// bulkFlows returns those that send their data, and not their ACKs, over this link. The largest is first.
func (l *link) bulkFlows() (flows []*flowTotal) {
	const acksPerData = 0.25
	for _, f := range l.flows {
		if f.bits+f.droppedBits >= minBulkBits && (f.reverse == nil || f.bits > acksPerData*f.reverse.bits) {
			flows = append(flows, f)
		}
	}
	slices.SortFunc(flows, func(a, b *flowTotal) int { return cmp.Or(cmp.Compare(b.bits, a.bits), cmp.Compare(a.name, b.name)) })
	return flows
}

// goodput is in Mbit/s, from the flow's first packet to its last.
func (f *flowTotal) goodput() float64 {
	return f.bits / 1e6 / max(f.last-f.first, minInterval.Seconds())
}

// figure is one number about a link, if it has that.
type figure struct {
	name, format string
	of           func(*link) (value float64, ok bool)
}

const droppedFigure = "Dropped (%)"

var figures = []figure{
	{"Goodput (Mbit/s)", "%.2f", (*link).goodput},
	{"Jain's index", "%.3f", (*link).fairness},
	{"Median sojourn (ms)", "%.1f", func(l *link) (float64, bool) { return l.sojournAt(0.5) }},
	{"p99 sojourn (ms)", "%.1f", func(l *link) (float64, bool) { return l.sojournAt(0.99) }},
	{droppedFigure, "%.2f", func(l *link) (float64, bool) { return 100 * l.dropped / (l.sent + l.dropped), true }},
	{"ECN-marked (%)", "%.2f", func(l *link) (float64, bool) { return 100 * l.marked / (l.sent + l.dropped), l.marked > 0 }},
}

// goodput is that of all bulk flows, and of those that the record has only a sum of.
func (l *link) goodput() (float64, bool) {
	flows := l.bulkFlows()
	if len(flows) == 0 {
		return 0, false
	}
	all := sumOf(flows)
	all.bits += l.otherBits
	return all.goodput(), true
}

// hasAllFlows reports whether the figures for single flows and hosts are right.
func (l *link) hasAllFlows() bool {
	const negligible = 0.02
	return l.otherBits <= negligible*l.sentBits
}

// sumOf lasts from the first packet of any flow to the last.
func sumOf(flows []*flowTotal) *flowTotal {
	all := *flows[0]
	for _, f := range flows[1:] {
		all.bits += f.bits
		all.first = min(all.first, f.first)
		all.last = max(all.last, f.last)
	}
	return &all
}

func (l *link) fairness() (float64, bool) {
	var rates []float64
	for _, f := range l.bulkFlows() {
		rates = append(rates, f.goodput())
	}
	if len(rates) == 0 || slices.Max(rates) == 0 || !l.hasAllFlows() {
		return 0, false
	}
	return report.Jain(rates), true
}

// sojournCDF has the share of packets that have waited at most each time.
func sojournCDF(name string, counts map[float64]float64) report.Series {
	var total, seen float64
	for _, n := range counts {
		total += n
	}
	cdf := report.Series{Name: name}
	for _, end := range slices.Sorted(maps.Keys(counts)) {
		if seen += counts[end]; seen > 0 {
			cdf.Add(end, seen/total)
		}
	}
	return cdf
}

// sojournAt interpolates within a bucket of the histogram.
func (l *link) sojournAt(share float64) (float64, bool) {
	// A bucket begins at 4/5 to 7/8 of its end.
	const bucketStart = 0.84
	var below float64
	for _, point := range sojournCDF("", l.sojourns).Points {
		if point.Y >= share {
			return point.X * (bucketStart + (1-bucketStart)*(share-below)/(point.Y-below)), true
		}
		below = point.Y
	}
	return 0, false
}

func (l *link) busiestClass() string {
	if len(l.throughput) == 0 {
		return ""
	}
	sum := func(class string) (total float64) {
		for _, point := range l.throughput[class].Points {
			total += point.Y
		}
		return total
	}
	return slices.MaxFunc(slices.Sorted(maps.Keys(l.throughput)), func(a, b string) int { return cmp.Compare(sum(a), sum(b)) })
}
