package experiment

import (
	"fmt"
	"maps"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/report"
	"qrouter/packet"
	"qrouter/qdisc"
)

var (
	fuzzySetting  = setting{link: keys{"link.rate": "25mbit"}}
	withoutRecall = keys{"scheduler.recall": "false"}
)

// fuzzyQueues returns the paper's queues. leastAF is the weight that an AF class always keeps,
// which the paper does not give.
func fuzzyQueues(leastAF string) keys {
	all := keys{"scheduler.type": "fuzzy"}
	for class := range packet.NumClasses {
		queue := keys{"queue": "fifo", "limit": "50p"}
		if class.IsAF() {
			queue["queue"] = "red"
			queue["markers"] = "[]"
			queue["min_weight"] = leastAF
		}
		maps.Copy(all, queue.Under("class."+class.String()))
	}
	return all
}

// fuzzyClasses are in the paper's order, which is also its order of priority.
var fuzzyClasses = [...]string{"EF", "AF1", "AF2", "AF3", "AF4", "DE"}

func fuzzySources(ef, af4 qdisc.Rate) []source {
	return []source{
		{ef, 46},
		{4250 * qdisc.Kbit, 10},
		{4250 * qdisc.Kbit, 18},
		{4500 * qdisc.Kbit, 26},
		{af4, 34},
		{3500 * qdisc.Kbit, 0},
	}
}

var table41 = map[string][len(fuzzyClasses)]float64{
	"PQ": {0, 0, 0, 2, 45, 90}, "WRR": {16, 14, 14, 20, 0, 20}, "WRR_11": {12, 15, 15, 23, 0, 20},
	"WRR_12": {9, 17, 17, 24, 5, 20}, "fuzzy": {2, 14, 14, 20, 0, 38},
}

// countedQueue counts the scheduler's calls of Fill, of which there is one in each control period.
type countedQueue struct {
	qdisc.QueueConfig
	qdisc.Queue
	qdisc.HostAware
	polls int
}

func (q *countedQueue) NewQueue(env qdisc.Env) qdisc.Queue {
	q.Queue = q.QueueConfig.NewQueue(env)
	q.HostAware = q.Queue.(qdisc.HostAware)
	return q
}

func (q *countedQueue) Fill() float64 {
	q.polls++
	return q.Queue.Fill()
}

func runFuzzy(r *runner, result *report.Result) error {
	duration := fullOrShort(r, 100*time.Second, 20*time.Second)
	result.Setup = fmt.Sprintf("Six Poisson flows of 1000-byte packets share 25 Mbit/s for %v of virtual time: EF 11, AF1 and AF2 4.25, AF3 4.5, DE 3.5, "+
		"and AF4 4.5 in case 1 and 2 in case 2. The weights are 10, 4, 4, 4, 4 and 3, and each queue holds 50 packets. "+
		"The paper gives its loads in a figure that our copy lacks; these fit its PQ and WRR rows. "+
		"In the row named fuzzy an AF class keeps a weight of 3; in those named AF min 1 it may lend all but 1.", duration)
	queues := newVariant("AF min 1, recall", fuzzyQueues("1"))
	papers := newVariant("fuzzy", fuzzyQueues("3"), withoutRecall)
	wrr := func(name, weight string) variant {
		return queues.with(name, keys{"scheduler.type": "wrr", "class.ef.weight": weight})
	}
	variants := r.variants(
		newVariant("PQ", fuzzyQueues("1"), keys{"scheduler.type": "priority", "scheduler.order": "ef, af1, af2, af3, af4, be"}),
		wrr("WRR", "10"), wrr("WRR_11", "11"), wrr("WRR_12", "12"),
		papers, queues.with("AF min 1", withoutRecall), queues, newVariant("default config"),
	)
	measure := func(v variant, ef, af4 qdisc.Rate, record func(losses []lossCounts, periodsPerSecond float64)) {
		r.simulate(fuzzySetting, v, func(cfg *config.Spec, seed uint64) func() {
			class := &cfg.Router.Pipelines[packet.Upload].Classes[packet.EF]
			counted := &countedQueue{QueueConfig: class.Queue}
			class.Queue = counted
			counts := offer(cfg, seed, fuzzySources(ef, af4), 1000, duration)
			return func() { record(counts, float64(counted.polls)/duration.Seconds()) }
		})
	}
	table := func(id, title, rowsAre string, plot report.Plot) *report.Table {
		return result.Add(report.Table{ID: id, Title: title, RowsAre: rowsAre, Unit: "loss, %", Format: "%.1f", Plot: plot})
	}

	var cases [2]*report.Table
	for i, af4 := range []qdisc.Rate{4500 * qdisc.Kbit, 2 * qdisc.Mbit} {
		cases[i] = table(fmt.Sprint("case", i+1),
			[]string{"Case 1: no class has weight to spare", "Case 2 and Table 4.1: AF4 has weight to spare"}[i],
			"scheduler",
			report.Bars)
		swept := table(fmt.Sprint("case", i+1, "-ef"),
			fmt.Sprintf("Figure %s: EF by its load, case %d", []string{"4.3", "4.9"}[i], i+1),
			"EF, Mbit/s",
			report.Lines)
		for _, v := range variants {
			for _, ef := range fullOrShort(r, []qdisc.Rate{8, 9, 10, 11, 12}, []qdisc.Rate{11}) {
				measure(v, ef*qdisc.Mbit, af4, func(counts []lossCounts, _ float64) {
					swept.Record(fmt.Sprint(int(ef)), v.name, 100*counts[0].loss())
					for class, t := range counts {
						if ef == 11 {
							cases[i].Record(v.name, fuzzyClasses[class], 100*t.loss())
						}
					}
				})
			}
		}
	}

	const adaptive = "adaptive"
	periods := table("periods", "Figures 4.7 and 4.8: EF by control period, case 2", "period", report.Bars)
	work := result.Add(report.Table{
		ID:      "work",
		Title:   "The controller's work, case 2",
		RowsAre: "period",
		Unit:    "runs a second",
		Format:  "%.1f",
	})
	for _, period := range []struct{ name, length string }{
		{"15 ms", "15ms"},
		{"30 ms", "30ms"},
		{"60 ms", "60ms"},
		{adaptive, ""},
	} {
		for _, high := range []string{"0.6", "0.9"} {
			v := papers.with("high "+high, keys{"scheduler.high": high})
			if period.name != adaptive {
				v = v.with(v.name, keys{"scheduler.min_period": period.length, "scheduler.max_period": period.length})
			}
			if !r.hasCustom() {
				measure(v, 11*qdisc.Mbit, 2*qdisc.Mbit, func(counts []lossCounts, perSecond float64) {
					periods.Record(period.name, v.name, 100*counts[0].loss())
					work.Record(period.name, v.name, perSecond)
				})
			}
		}
	}
	periods.Format = "%.2f"
	if err := r.finishVirtual(); err != nil {
		return err
	}
	for row, losses := range table41 {
		for class, loss := range losses {
			cases[1].Cite(row, fuzzyClasses[class], loss)
		}
	}
	claimFuzzy(claims{result}, cases, periods, work)
	return nil
}

func claimFuzzy(c claims, cases [2]*report.Table, periods, work *report.Table) {
	for i, t := range cases {
		ef := t.Mean("fuzzy", "EF")
		wrr := t.Mean("WRR", "EF")
		de := t.Mean("fuzzy", "DE")
		pq := t.Mean("PQ", "DE")
		c.ordering(fmt.Sprintf("Case %d: under fuzzy WRR, EF loses less than under WRR, and best effort less than under PQ.", i+1),
			ef < wrr && de < pq, fmt.Sprintf("EF %.1f%% against %.1f%%, best effort %.1f%% against %.1f%%", ef, wrr, de, pq))
	}
	for _, name := range []string{"fuzzy", "AF min 1", "AF min 1, recall", "default config"} {
		ef := cases[1].Mean(name, "EF")
		af4 := cases[1].Mean(name, "AF4")
		de := cases[1].Mean(name, "DE")
		c.state(fmt.Sprintf("Case 2, %s: EF loses at most 4%%, AF4 at most 5%%, and best effort at most 80%%.", name),
			ef <= 4 && af4 <= 5 && de <= 80, fmt.Sprintf("%.1f%%, %.1f%% and %.1f%%", ef, af4, de))
	}
	ef := cases[1].Mean("default config", "EF")
	c.ordering("The default config keeps EF at or under 2%.", ef <= 2, fmt.Sprintf("%.1f%%", ef))
	de := cases[1].Mean("fuzzy", "DE")
	c.state("Best effort loses no more than the 38% of Table 4.1.", de <= 38,
		fmt.Sprintf("%.1f%%. Under these loads the paper's row would carry 25.9 Mbit/s, so some class must lose more", de))

	const column = "high 0.6"
	loss := func(row string) float64 { return periods.Mean(row, column) }
	c.ordering("EF loses less with a low threshold.", loss("30 ms") < periods.Mean("30 ms", "high 0.9"),
		fmt.Sprintf("at 30 ms, %.2f%% with 0.6 against %.2f%% with 0.9", loss("30 ms"), periods.Mean("30 ms", "high 0.9")))
	c.state("EF loses less with a short period.", loss("15 ms") < loss("30 ms") && loss("30 ms") < loss("60 ms"),
		fmt.Sprintf("%.2f%%, %.2f%% and %.2f%% at 15, 30 and 60 ms", loss("15 ms"), loss("30 ms"), loss("60 ms")))
	c.state("The adaptive period loses at most a tenth more than the short one, with less work.",
		loss("adaptive") <= 1.1*loss("15 ms") && work.Mean("adaptive", column) < work.Mean("15 ms", column),
		fmt.Sprintf("%.2f%% against %.2f%%, in %.0f runs a second against %.0f",
			loss("adaptive"), loss("15 ms"), work.Mean("adaptive", column), work.Mean("15 ms", column)))
}
