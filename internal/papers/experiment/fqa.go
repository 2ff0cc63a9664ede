package experiment

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/report"
	"qrouter/packet"
	"qrouter/qdisc"
)

const (
	fqaLink   = 10 * qdisc.Mbit
	fqaPacket = 500
)

// Table 1 of the paper.
var (
	fqaThresholds = keys{"min": "25p", "max": "70p"}
	fqaAverage    = keys{"avg_weight": "0.002"}
)

func fqaQueue(name string, settings ...keys) variant {
	v := newVariant(name, keys{"class.af4.limit": "100p"})
	for _, more := range settings {
		v = v.with(name, more.Under("class.af4"))
	}
	return v
}

// fqaRates are those of the flows at a load of about 1, in kbit/s.
var fqaRates = []qdisc.Rate{2000, 2000, 1000, 1000, 1000, 512, 512, 512, 512, 256, 256, 256, 256}

// group is the flows from first up to but excluding end, and FQA's target loss for them.
type group struct {
	name       string
	first, end int
	target     float64
}

func byRate(targets ...float64) []group {
	return []group{
		{"2 Mbit/s", 0, 2, targets[0]},
		{"1 Mbit/s", 2, 5, targets[1]},
		{"512 kbit/s", 5, 9, targets[2]},
		{"256 kbit/s", 9, 13, targets[3]},
	}
}

// The two fastest flows are class I, and green. The others are class II, and yellow.
func byClass(first, second float64) []group {
	return []group{{"class I", 0, 2, first}, {"class II", 2, 13, second}}
}

func threeAlike(first, others float64) []group {
	return []group{{"flow 1", 2, 3, first}, {"flow 2", 3, 4, others}, {"flow 3", 4, 5, others}}
}

// fqaFigure is one queue, and the groups whose loss is shown.
type fqaFigure struct {
	id string
	variant
	groups []group
}

func fqaFigures(r *runner) []fqaFigure {
	if r.hasCustom() {
		return []fqaFigure{{"custom", r.variants()[0], byRate(0, 0, 0, 0)}}
	}
	red := fqaQueue("RED", fqaThresholds, fqaAverage, keys{"queue": "red", "max_p": "0.02"})
	fred := fqaQueue("FRED", fqaThresholds, fqaAverage, keys{"queue": "fred", "max_p": "0.02", "min_flow_packets": "4"})
	orange := fqaQueue("ORANGE", fqaThresholds, keys{"queue": "orange"})
	fqa := fqaQueue("FQA", fqaThresholds, fqaAverage, keys{"queue": "fqa", "target_loss": "0.005"})
	forced := func(how string) variant {
		return fqa.with("FQA with "+how+" forced drops", keys{"class.af4.forced_drops": how})
	}
	figures := []fqaFigure{
		{"10", red, byRate(0, 0, 0, 0)},
		{"11", fred, byRate(0, 0, 0, 0)},
		{"12", fqaQueue("BLUE", keys{"queue": "blue"}), byRate(0, 0, 0, 0)},
		{"13", fqa, byRate(1e-3, 1e-3, 1e-3, 1e-3)},
		{"14", fqa, byRate(1e-4, 1e-3, 1e-2, 1e-2)},
		{"14-fair", forced("fair"), byRate(1e-4, 1e-3, 1e-2, 1e-2)},
		{"14-tolerant", forced("tolerant"), byRate(1e-4, 1e-3, 1e-2, 1e-2)},
		{
			"14-isolated",
			forced("tolerant").with("the same, isolated", keys{"class.af4.isolate": "hosts"}),
			byRate(1e-4, 1e-3, 1e-2, 1e-2),
		},
		{"15", red, byClass(0, 0)},
		{"16", fred, byClass(0, 0)},
		{"17", orange, byClass(0, 0)},
		{"18a", fqa, byClass(1e-3, 1e-2)},
		{"18b", fqa, byClass(1e-5, 5e-3)},
		{"19", orange, threeAlike(0, 0)},
		{"20", fqa, threeAlike(1e-4, 5e-3)},
	}
	return slices.DeleteFunc(figures, func(f fqaFigure) bool { return r.Short && f.id == "18b" }) // it needs too long a run
}

// duration is long enough for about twenty drops of the flow with the lowest target.
func (f fqaFigure) duration() time.Duration {
	longest := 100 * time.Second
	for _, g := range f.groups {
		if g.target > 0 {
			longest = max(longest, time.Duration(20/g.target*float64((fqaRates[g.first]*qdisc.Kbit).Time(fqaPacket))))
		}
	}
	return longest
}

func fqaSources(load float64) (sources []source) {
	var total qdisc.Rate
	for _, rate := range fqaRates {
		total += rate
	}
	for i, rate := range fqaRates {
		const (
			green  = packet.DSCP(34)
			yellow = packet.DSCP(36)
		)
		s := source{qdisc.Rate(load * float64(fqaLink*rate/total)), yellow}
		if i < 2 {
			s.dscp = green
		}
		sources = append(sources, s)
	}
	return sources
}

func runFQA(r *runner, result *report.Result) error {
	result.Setup = "Thirteen Poisson flows of 500-byte packets, in four rates, share 10 Mbit/s in class AF4, in virtual time. Their rates are scaled to the load. " +
		"Early loss is what the paper measures: the drops that a queue chooses. Total loss includes those that are forced. The paper gives its figures only as plots."
	early := map[string]*report.Table{}
	total := map[string]*report.Table{}
	figures := fqaFigures(r)
	for _, f := range figures {
		s := setting{link: keys{"link.rate": fqaLink.String()}}
		columns := make([]string, len(f.groups))
		for i, g := range f.groups {
			columns[i] = g.name
			if g.target > 0 {
				s.rules = append(s.rules, keys{
					"remote_port": fmt.Sprintf("%d-%d", firstPort+g.first, firstPort+g.end-1),
					"target_loss": fmt.Sprint(g.target),
				})
				columns[i] += fmt.Sprintf(", target %.0e", g.target)
			}
		}
		table := func(kind string) *report.Table {
			return result.Add(report.Table{
				ID: f.id + "-" + kind, Title: fmt.Sprintf("Figure %s, %s: %s loss", f.id, f.name, kind),
				RowsAre: "load", Unit: "loss ratio", Format: "%.1e", Plot: report.LogLines,
			})
		}
		early[f.id] = table("early")
		total[f.id] = table("total")
		for _, load := range fullOrShort(r, []float64{0.95, 0.98, 1, 1.05, 1.1}, []float64{0.98, 1.1}) {
			r.simulate(s, f.variant, func(cfg *config.Spec, seed uint64) func() {
				counts := offer(cfg, seed, fqaSources(load), fqaPacket, f.duration())
				return func() {
					for i, g := range f.groups {
						var sum lossCounts
						for _, t := range counts[g.first:g.end] {
							sum = sum.plus(t)
						}
						early[f.id].Record(fmt.Sprint(load), columns[i], sum.earlyLoss())
						total[f.id].Record(fmt.Sprint(load), columns[i], sum.loss())
					}
				}
			})
		}
	}
	if err := r.finishVirtual(); err != nil || r.hasCustom() {
		return err
	}
	claimFQA(claims{result}, figures, early, total)
	return nil
}

func claimFQA(c claims, figures []fqaFigure, early, total map[string]*report.Table) {
	worst := func(tables map[string]*report.Table) (ratio float64) {
		for _, f := range figures {
			for i, g := range f.groups {
				for _, load := range tables[f.id].Rows {
					if g.target > 0 && !strings.HasPrefix(f.id, "14-") {
						ratio = max(ratio, tables[f.id].Mean(load, tables[f.id].Columns[i])/g.target)
					}
				}
			}
		}
		return ratio
	}
	const (
		light = "0.98"
		heavy = "1.1"
	)
	at := func(t *report.Table, load string, column int) float64 { return t.Mean(load, t.Columns[column]) }
	versus := func(a, b float64) string { return fmt.Sprintf("%.1e against %.1e", a, b) }

	c.ordering("FQA's early loss is within 15% of each flow's target or under it, at every load, rate and target.",
		worst(early) <= 1.15, fmt.Sprintf("at most %.2f times the target", worst(early)))
	c.state("So is its total loss.", worst(total) <= 1.15,
		fmt.Sprintf("up to %.0f times the target. Above a load of 1 the excess has to go, and the paper leaves those drops out",
			worst(total)))
	paper := at(total["14"], heavy, 0)
	fair := at(total["14-fair"], heavy, 0)
	c.ordering("With fair forced drops, the strictest flows lose less under overload.", fair < paper, versus(fair, paper))
	plain := at(total["14-tolerant"], heavy, 0)
	isolated := at(total["14-isolated"], heavy, 0)
	c.ordering("With tolerant forced drops, they lose at most 1.5e-4 in all at a load of 1.1.",
		max(plain, isolated) <= 1.5e-4,
		fmt.Sprintf("%.1e, and %.1e isolated", plain, isolated))
	for _, id := range []string{"10", "12"} {
		before := at(early[id], light, 0)
		after := at(early[id], heavy, 0)
		name := figures[slices.IndexFunc(figures, func(f fqaFigure) bool { return f.id == id })].name
		c.ordering(name+"'s early loss rises with the load, and is much the same for all rates.",
			after > before && math.Abs(at(early[id], heavy, 3)/after-1) < 0.25, fmt.Sprintf("from %.1e to %.1e, and to %.1e for the slowest",
				before, after, at(early[id], heavy, 3)))
	}
	fast := at(early["11"], heavy, 0)
	slow := at(early["11"], heavy, 3)
	c.ordering("FRED drops more from fast flows than from slow ones.", fast > slow, versus(fast, slow))
	first := at(total["17"], heavy, 0)
	second := at(total["17"], heavy, 1)
	c.ordering("ORANGE spares class I at the cost of class II.", first < second/100, versus(first, second))
	strict := at(early["20"], heavy, 0)
	lenient := at(early["20"], heavy, 1)
	one := at(early["19"], heavy, 0)
	other := at(early["19"], heavy, 1)
	c.ordering("FQA can tell apart flows of one rate and class, and ORANGE cannot.", strict < lenient/10 && math.Abs(one/other-1) < 0.25,
		"FQA "+versus(strict, lenient)+"; ORANGE "+versus(one, other))
}
