package experiment

import (
	"fmt"
	"strings"
	"time"

	"qrouter/internal/papers/testbed"
	"qrouter/internal/papers/traffic"
	"qrouter/internal/report"
	"qrouter/qdisc"
)

// The paper's packets have 125 bytes. Linux's smallest MSS gives 140, so every rate is scaled to
// keep the paper's packet rate.
const (
	afmMTU     = 140
	afmPayload = 88
	afmFlows   = 10
	afmLink    = 4 * qdisc.Mbit
)

func afmScaled(rate qdisc.Rate) qdisc.Rate { return rate * afmMTU / 125 }

var afmQueue = keys{
	"queue": "rio", "min": "20p", "max": "40p", "max_p": "0.2", "green_min": "45p", "green_max": "60p", "green_max_p": "0.02",
	"avg_weight": "0.002", "limit": "200p", "depth": "60p",
}

// afmScheme is a per-user marker and an aggregate marker, each with its keys.
type afmScheme struct {
	name, user, aggregate   string
	userKeys, aggregateKeys keys
	// auto replaces the case's fixed contracts with ones that follow the traffic.
	auto bool
}

// The paper does not give these two. One pair serves all cases: a larger cap helps where the
// contracts add up to less than the link and hurts where they exceed it, and the window matters
// little.
const (
	afmLost   = "10p"
	afmWindow = "1s"
)

func afmWith(balanced int) afmScheme {
	return afmScheme{
		name: "AFM + uf-TCM", user: "uftcm", userKeys: keys{"lost_tokens": afmLost},
		aggregate: "afm", aggregateKeys: keys{"balanced": fmt.Sprint(balanced, "p"), "window": afmWindow},
	}
}

// afmCase is one level of provisioning. second is the link rate of a second DiffServ domain, or 0
// if there is none.
type afmCase struct {
	name            string
	perFlow, second qdisc.Rate
}

var afmTables = [...]struct {
	name           string
	cases          [3]afmCase
	jain, utilised [3][3]float64 // the paper's, by scheme and case
}{
	{
		"1, one domain", [3]afmCase{{"150%", 267 * qdisc.Kbit, 0}, {"100%", 400 * qdisc.Kbit, 0}, {"75%", 533 * qdisc.Kbit, 0}},
		[3][3]float64{{0.837, 0.879, 0.816}, {0.87, 0.884, 0.957}, {0.99, 0.99, 0.98}},
		[3][3]float64{{57.67, 59.46, 65.04}, {67.38, 65.82, 70.11}, {85.28, 94.4, 94.74}},
	},
	{
		"2, two domains",
		[3]afmCase{
			{"150%", 400 * qdisc.Kbit, 6 * qdisc.Mbit},
			{"100%", 400 * qdisc.Kbit, 4 * qdisc.Mbit},
			{"75%", 400 * qdisc.Kbit, 3 * qdisc.Mbit},
		},
		[3][3]float64{{0.874, 0.848, 0.928}, {0.897, 0.943, 0.892}, {0.988, 0.983, 0.976}},
		[3][3]float64{{64.50, 57.53, 60.46}, {71.19, 67.97, 69.39}, {88.5, 89.4, 96.04}},
	},
}

func (c afmCase) routers(r *runner, s afmScheme) []testbed.Router {
	contract := "100%"
	userContract := afmScaled(c.perFlow).String()
	if s.auto {
		contract = "auto"
		userContract = "auto"
	}
	edge := func(rate qdisc.Rate, rules []keys, v variant) testbed.Router {
		return testbed.Router{MTU: afmMTU, Layers: setting{keys{"upload.rate": afmScaled(rate).String()}, rules}.layersWith(v)}
	}
	const class = "class.af1"
	aggregate := newVariant("",
		afmQueue.Under(class),
		s.aggregateKeys.Under(class),
		keys{"contract": contract, "markers": s.aggregate}.Under(class))
	both := aggregate.with("", s.userKeys.Under(class)).with("",
		keys{"markers": s.user + "," + s.aggregate, "user": "flow", "user_contract": userContract}.Under(class))
	if c.second == 0 {
		return []testbed.Router{edge(afmLink, assuredRules(20*time.Millisecond), r.variants(both)[0])}
	}
	return []testbed.Router{edge(afmLink, assuredRules(30*time.Millisecond), r.variants(both)[0]), edge(c.second, nil, aggregate)}
}

// assuredRules puts the flows into AF1, each with an RTT 6 ms longer than the one before.
func assuredRules(shortest time.Duration) (rules []keys) {
	for i := range afmFlows {
		rtt := shortest + time.Duration(i)*6*time.Millisecond
		rules = append(rules, keys{"remote_port": fmt.Sprint(firstPort + i), "dscp": "AF11", "delay": (rtt / 2).String()})
	}
	return rules
}

// jain returns Jain's fairness index of the rates, and their sum.
func jain(results []traffic.Result) (index float64, sum qdisc.Rate) {
	var rates []float64
	for _, result := range results {
		sum += result.Rate
		rates = append(rates, float64(result.Rate))
	}
	return report.Jain(rates), sum
}

// score returns Jain's index, and the goodput as a percentage of the bottleneck link.
func (c afmCase) score(results []traffic.Result) (index, utilised float64) {
	index, sum := jain(results)
	link := afmLink
	if c.second != 0 {
		link = min(link, c.second)
	}
	return index, 100 * float64(sum) * afmMTU / afmPayload / float64(afmScaled(link))
}

func runAFM(r *runner, result *report.Result) error {
	schedule := fullOrShort(r, traffic.Schedule{
		WarmUp:  4 * time.Second,
		Measure: 16 * time.Second,
	}, traffic.Schedule{WarmUp: 3 * time.Second, Measure: 6 * time.Second})
	result.Setup = fmt.Sprintf("Ten flows of the kernel's Reno, with round trips of 20 to 74 ms (30 to 84 through two routers), share 4 Mbit/s in class AF1, "+
		"measured for %v. Packets have 140 bytes, and all rates are scaled to the paper's packets a second. Provisioning is the aggregate contract over the sum of the flows'. "+
		"Lost tokens are capped at %s, and the rate meters' window is %s. The column named auto is not the paper's: it has the same markers, with contracts that follow the traffic and the default cap.", schedule.Measure, afmLost, afmWindow)
	var sources []traffic.Source
	for i := range afmFlows {
		sources = append(sources, traffic.TCP{Port: uint16(firstPort + i), Connections: 1, Congestion: traffic.Reno})
	}
	measure := func(c afmCase, s afmScheme, jain, utilised *report.Table, row, column string) {
		r.send(schedule, sources, c.routers(r, s), func(results []traffic.Result) {
			index, percent := c.score(results)
			jain.Record(row, column, index)
			utilised.Record(row, column, percent)
		})
	}
	pair := func(id, title, rowsAre string, plot report.Plot) (jain, utilised *report.Table) {
		return result.Add(report.Table{
				ID:      id + "-fairness",
				Title:   title + ": fairness",
				RowsAre: rowsAre,
				Unit:    "Jain index",
				Format:  "%.3f",
				Plot:    plot,
			}),
			result.Add(report.Table{
				ID:      id + "-utilisation",
				Title:   title + ": utilisation",
				RowsAre: rowsAre,
				Unit:    "%",
				Format:  "%.1f",
				Plot:    plot,
			})
	}

	schemes := []afmScheme{{name: "REDP", user: "tb", aggregate: "redp"}, afmWith(10), afmWith(10), afmWith(10)}
	schemes[1].name = "REDP + uf-TCM"
	schemes[1].aggregate = "redp"
	schemes[1].aggregateKeys = nil
	schemes[3].name = "auto"
	schemes[3].userKeys = nil
	schemes[3].auto = true
	var jain, utilised [len(afmTables)]*report.Table
	for t, table := range afmTables {
		jain[t], utilised[t] = pair(fmt.Sprint("table", t+1), "Table "+table.name, "provisioning", report.Bars)
		if r.hasCustom() {
			measure(table.cases[1], schemes[2], jain[t], utilised[t], table.cases[1].name, "your config")
			break
		}
		for _, c := range fullOrShort(r, table.cases[:], table.cases[1:2]) {
			for _, s := range fullOrShort(r, schemes, []afmScheme{schemes[0], schemes[2], schemes[3]}) {
				measure(c, s, jain[t], utilised[t], c.name, s.name)
			}
		}
	}
	sweptJain, sweptUtilised := pair("balanced", "Figures 24 and 25, the balanced region", "packets", report.Lines)
	if !r.Short && !r.hasCustom() {
		for _, balanced := range []int{0, 20, 40, 55} {
			measure(afmTables[0].cases[1], afmWith(balanced), sweptJain, sweptUtilised, fmt.Sprint(balanced), "one domain, 100%")
			measure(afmTables[1].cases[2], afmWith(balanced), sweptJain, sweptUtilised, fmt.Sprint(balanced), "two domains, 75%")
		}
	}
	if err := r.finishLive(schedule.Total(), 3); err != nil || r.hasCustom() {
		return err
	}

	for t, table := range afmTables {
		for s, scheme := range schemes[:len(table.jain)] {
			for i, c := range table.cases {
				jain[t].Cite(c.name, scheme.name, table.jain[s][i])
				utilised[t].Cite(c.name, scheme.name, table.utilised[s][i])
			}
		}
	}
	claimAFM(claims{result}, jain[:], utilised[:], schemes[0].name, schemes[2].name)
	var ours []string
	lowest := 1.0
	for _, t := range jain {
		for _, row := range t.Rows {
			lowest = min(lowest, t.Mean(row, "auto"))
			ours = append(ours, fmt.Sprintf("%.3f", t.Mean(row, "auto")))
		}
	}
	claims{result}.state("With auto contracts the index is at least 0.98 in every case.", lowest >= 0.98, strings.Join(ours, ", "))
	if !r.Short {
		claimBalanced(claims{result}, sweptJain, sweptUtilised)
	}
	return nil
}

func claimAFM(c claims, jain, utilised []*report.Table, baseline, afm string) {
	lowest := 1.0
	fairer := true
	fuller := true
	var indices, gains, uses []string
	for t := range jain {
		for _, row := range jain[t].Rows {
			index := jain[t].Mean(row, afm)
			use := utilised[t].Mean(row, afm)
			papers := *utilised[t].Cell(row, afm).Paper
			lowest = min(lowest, index)
			fairer = fairer && index > jain[t].Mean(row, baseline)
			fuller = fuller && use >= papers
			indices = append(indices, fmt.Sprintf("%.3f", index))
			gains = append(gains, fmt.Sprintf("%.3f against %.3f", index, jain[t].Mean(row, baseline)))
			uses = append(uses, fmt.Sprintf("%.1f%% against %.1f%%", use, papers))
		}
	}
	c.ordering("AFM with uf-TCM is fairer than REDP in every case.", fairer, strings.Join(gains, ", "))
	c.state("Its Jain index is at least 0.98 in every case.", lowest >= 0.98, strings.Join(indices, ", "))
	c.state("Its Jain index is at least 0.93 in every case.", lowest >= 0.93, fmt.Sprintf("the lowest is %.3f", lowest))
	c.state("Its utilisation is at least the paper's in every case.", fuller, strings.Join(uses, ", "))
}

func claimBalanced(c claims, jain, utilised *report.Table) {
	const (
		good     = "20"
		tooLarge = "55"
	)
	worse := true
	var found []string
	for _, column := range utilised.Columns {
		before := utilised.Mean(good, column)
		after := utilised.Mean(tooLarge, column)
		worse = worse && after < before-1
		found = append(found,
			fmt.Sprintf("%s: %.1f%% and Jain %.3f at 20 packets, %.1f%% and %.3f at 55",
				column, before, jain.Mean(good, column), after, jain.Mean(tooLarge, column)))
	}
	c.state("A balanced region beyond 40 packets costs utilisation, by a point or more.", worse, strings.Join(found, "; "))
}
