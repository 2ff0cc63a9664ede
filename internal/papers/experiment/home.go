package experiment

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/papers/testbed"
	"qrouter/internal/papers/traffic"
	"qrouter/internal/report"
	"qrouter/packet"
	"qrouter/qdisc"
)

// line is a home's internet connection, with an RTT of 20 ms unless a case says otherwise.
type line struct{ up, down qdisc.Rate }

var (
	fastLine = line{20 * qdisc.Mbit, 100 * qdisc.Mbit}
	slowLine = line{2 * qdisc.Mbit, 8 * qdisc.Mbit}
	evenLine = line{10 * qdisc.Mbit, 10 * qdisc.Mbit}
)

func (l line) undelayed() setting {
	return setting{link: keys{"upload.rate": l.up.String(), "download.rate": l.down.String()}}
}

func (l line) setting() setting {
	s := l.undelayed()
	s.link["link.delay"] = "10ms"
	return s
}

func (l line) String() string { return fmt.Sprintf("%d/%d", l.up/qdisc.Mbit, l.down/qdisc.Mbit) }

// oneQueue puts everything into one class, but for the AF1 case, whose rules come first.
func oneQueue(name string, queue keys) variant {
	v := newVariant(name, queue.Under("class.be"), queue.Under("class.af1"), keys{"class.af1.markers": "[]"})
	v.layers = append(v.layers, config.Tables("rule", keys{"class": "be"}))
	return v
}

const (
	homeFIFO       = "FIFO"
	homeDefault    = "default"
	homeUnisolated = "isolation off"
)

var (
	homePing = traffic.UDP{Port: firstPort, Rate: 32 * qdisc.Kbit, Size: 84, Poisson: true, Echo: true}
	homeCall = traffic.UDP{Port: firstPort, Rate: 100 * qdisc.Kbit, Size: 200}
)

// home is the state of the running experiment.
type home struct {
	*runner
	result   *report.Result
	schedule traffic.Schedule
	queues   []variant

	latency, pingLoss, down, up, share, call, alone, fairness, use *report.Table
	aloneAdded, inFlow, inFlowUse, resent, background              *report.Table
	idle                                                           []time.Duration
}

func runHome(r *runner, result *report.Result) error {
	h := &home{runner: r, result: result, queues: r.variants(
		oneQueue(homeFIFO, keys{
			"queue": "fifo",
			"limit": "100ms",
		}), oneQueue("fq_codel", keys{"queue": "fq_codel"}), newVariant(homeDefault))}
	if r.Short && !r.hasCustom() {
		h.queues = slices.Delete(h.queues, 1, 2)
	}
	h.schedule = traffic.Schedule{
		WarmUp:  fullOrShort(r, 4*time.Second, 2*time.Second),
		Measure: fullOrShort(r, 10*time.Second, 3*time.Second),
		Drain:   400 * time.Millisecond,
	}
	result.Setup = fmt.Sprintf("The kernel's TCP and UDP cross a line of 20 Mbit/s up and 100 down, or 2 and 8, with a round trip of 20 ms, measured for %v. "+
		"The default is a config with the two rates and nothing else. FIFO and fq_codel are one queue for all traffic, and the FIFO holds 100 ms.", h.schedule.Measure)
	controls := []traffic.Congestion{traffic.Cubic, traffic.BBR}
	if !traffic.BBR.Usable() {
		controls = controls[:1]
		result.Setup = result.Setup + " BBR is left out, since this kernel does not offer it."
	}
	type phase struct {
		wanted           bool
		plan             func()
		labsPerProcessor float64
	}
	// Labs that share CPUs delay each other: by half a millisecond on the fast line, and by tens of
	// milliseconds with small packets.
	phases := slices.DeleteFunc([]phase{
		{true, h.planIdle, 1},
		{!r.Short, func() { h.planLoad(fastLine, controls) }, 0.5},
		{true, func() { h.planLoad(slowLine, fullOrShort(r, controls, controls[:1])) }, 1},
		{true, func() { h.planGreedyHosts(controls) }, 3},
		{!r.Short, h.planSpray, 1},
		{!r.Short, h.planInsideFlows, 2},
		{!r.Short, h.planAssured, 3},
		{!r.Short, h.planAlone, 3},
	}, func(p phase) bool { return !p.wanted })
	progress := r.Progress
	for i, p := range phases {
		r.Progress = func(done float64) { progress((float64(i) + done) / float64(len(phases))) }
		p.plan()
		if err := r.finishLive(h.schedule.Total(), p.labsPerProcessor); err != nil {
			return err
		}
	}
	if r.hasCustom() {
		return nil
	}
	h.claim()
	return nil
}

func (h *home) table(id, title, rowsAre, unit, format string) *report.Table {
	return h.result.Add(report.Table{ID: id, Title: title, RowsAre: rowsAre, Unit: unit, Format: format, Plot: report.Bars})
}

// each queues one case for every queue variant.
func (h *home) each(s setting, sources []traffic.Source, record func(queue string, results []traffic.Result), beyond ...testbed.Router) {
	for _, v := range h.queues {
		h.send(h.schedule, sources, append([]testbed.Router{s.router(v)}, beyond...), func(results []traffic.Result) {
			record(v.name, results)
		})
	}
}

func loadRow(l line, c traffic.Congestion) string {
	return fmt.Sprintf("%v, %s", l, strings.ToUpper(string(c)))
}

func mbits(r qdisc.Rate) float64 { return float64(r) / float64(qdisc.Mbit) }

// ofPossible returns a TCP goodput as a percentage of what the rate can carry.
func ofPossible(goodput, rate qdisc.Rate) float64 {
	return 100 * float64(goodput) * 1500 / 1448 / float64(rate)
}

func (h *home) planIdle() {
	const (
		load = " under four flows each way"
		rows = "line, TCP"
	)
	h.latency = h.table("delay", "Added to a ping"+load, rows, "ms at the median", "%.1f")
	h.pingLoss = h.table("ping-loss", "Pings lost"+load, rows, "%", "%.1f")
	h.down = h.table("download", "Download"+load, rows, "Mbit/s", "%.2f")
	h.up = h.table("upload", "Upload"+load, rows, "Mbit/s", "%.2f")
	h.send(h.schedule, []traffic.Source{homePing}, []testbed.Router{fastLine.setting().router(variant{})}, func(results []traffic.Result) {
		h.idle = append(h.idle, results[0].Delay)
	})
}

func (h *home) planLoad(l line, controls []traffic.Congestion) {
	for _, c := range controls {
		up := traffic.TCP{Port: firstPort, Connections: 4, Congestion: c}
		down := traffic.TCP{Port: firstPort + 1, Connections: 4, Congestion: c, Via: traffic.Via{Download: true}}
		h.each(l.setting(), []traffic.Source{homePing, up, down}, func(queue string, results []traffic.Result) {
			h.latency.Record(loadRow(l, c), queue, float64(results[0].Delay-slices.Min(h.idle))/float64(time.Millisecond))
			h.pingLoss.Record(loadRow(l, c), queue, 100*results[0].Loss)
			h.up.Record(loadRow(l, c), queue, mbits(results[1].Rate))
			h.down.Record(loadRow(l, c), queue, mbits(results[2].Rate))
		})
	}
}

const flood = 30 * qdisc.Mbit

func floodOf(host int, dscp packet.DSCP, rate qdisc.Rate) traffic.Source {
	return traffic.UDP{
		Port:    firstPort + 1 + uint16(dscp),
		Rate:    rate,
		Size:    1500,
		Poisson: true,
		Via:     traffic.Via{Host: host, DSCP: dscp},
	}
}

func (h *home) planGreedyHosts(controls []traffic.Congestion) {
	h.share = h.table("share", "One CUBIC flow beside another host, on 20 Mbit/s", "the other host sends", "% of the line", "%.1f")
	greedy := traffic.Via{Host: 1}
	var everyClass []traffic.Source
	for _, dscp := range []packet.DSCP{46, 34, 26, 18, 10, 0} {
		everyClass = append(everyClass, floodOf(1, dscp, flood/2))
	}
	for _, n := range []struct {
		name    string
		wanted  bool
		sources []traffic.Source
	}{
		{"8 CUBIC flows", true, []traffic.Source{traffic.TCP{Port: firstPort + 1, Connections: 8, Via: greedy}}},
		{
			"4 BBR flows",
			!h.Short && len(controls) > 1,
			[]traffic.Source{traffic.TCP{Port: firstPort + 1, Connections: 4, Congestion: traffic.BBR, Via: greedy}},
		},
		{"a flood", !h.Short, []traffic.Source{floodOf(1, 0, flood)}},
		{"marked EF", true, []traffic.Source{floodOf(1, 46, flood)}},
		{"marked in all classes", !h.Short, everyClass},
	} {
		if n.wanted {
			h.planCompeting(n.name, n.sources...)
		}
	}
	h.call = h.table("call", "An unmarked call of 100 kbit/s, on 20 Mbit/s", "its own host sends", "% lost", "%.1f")
	h.each(fastLine.setting(), []traffic.Source{homeCall, floodOf(0, 0, flood)}, func(queue string, results []traffic.Result) {
		h.call.Record("a flood", queue, 100*results[0].Loss)
	})
}

func (h *home) planSpray() {
	h.planCompeting("8000 flows", traffic.Spray{FirstPort: 20_000, Flows: 8000, Rate: flood, Size: 300, Via: traffic.Via{Host: 1}})
}

func (h *home) planCompeting(row string, neighbour ...traffic.Source) {
	h.each(fastLine.setting(), append([]traffic.Source{traffic.TCP{Port: firstPort, Connections: 1}},
		neighbour...), func(queue string, results []traffic.Result) {
		h.share.Record(row, queue, ofPossible(results[0].Rate, fastLine.up))
	})
}

// delayBeyond returns a second router for the delay, so that the first cannot size its queues by it.
func delayBeyond(rtt time.Duration) testbed.Router {
	return testbed.NewRouter(config.Values(keys{"link.delay": (rtt / 2).String()}))
}

// addedTo returns by how many milliseconds the slowest of the flows exceeds the path's RTT.
func addedTo(rtt time.Duration, flows []traffic.Result) float64 {
	slowest := slices.MaxFunc(flows, func(a, b traffic.Result) int { return cmp.Compare(a.MeanRTT, b.MeanRTT) })
	return float64(slowest.MeanRTT-rtt) / float64(time.Millisecond)
}

const (
	oneFlow     = "one flow"
	fourFlows   = "four flows"
	fourClasses = "four classes"
)

func (h *home) planInsideFlows() {
	const (
		rtt = 20 * time.Millisecond
		on  = ", on 10 Mbit/s with the delay outside the router"
		cs1 = 8
	)
	h.inFlow = h.table("in-flow", "Added to CUBIC's own RTT"+on, "traffic", "ms, in the slowest class", "%.1f")
	h.inFlowUse = h.table("in-flow-use", "Goodput of those flows", "traffic", "% of the possible", "%.1f")
	h.resent = h.table("ecn", "Resent by four CUBIC flows with ECN"+on, "direction", "segments", "%.1f")
	h.background = h.table("cs1", "One CUBIC flow beside four marked CS1"+on, "direction", "% of the possible", "%.1f")
	for _, direction := range []string{"up", "down"} {
		flows := func(n int, dscp packet.DSCP) traffic.TCP {
			return traffic.TCP{Port: firstPort + uint16(dscp), Connections: n, Via: traffic.Via{DSCP: dscp, Download: direction == "down"}}
		}
		each := func(sources []traffic.Source, record func(string, []traffic.Result)) {
			h.each(evenLine.undelayed(), sources, record, delayBeyond(rtt))
		}
		busy := func(name string, sources ...traffic.Source) {
			each(sources, func(queue string, results []traffic.Result) {
				_, sum := jain(results)
				h.inFlow.Record(name+", "+direction, queue, addedTo(rtt, results))
				h.inFlowUse.Record(name+", "+direction, queue, ofPossible(sum, evenLine.up))
			})
		}
		busy(oneFlow, flows(1, 0))
		busy(fourFlows, flows(4, 0))
		busy(fourClasses, flows(1, 0), flows(1, 10), flows(1, 18), flows(1, 34))
		withECN := flows(4, 0)
		withECN.ECN = true
		each([]traffic.Source{withECN}, func(queue string, results []traffic.Result) {
			if results[0].ECN {
				h.resent.Record(direction, queue, float64(results[0].Resent))
			}
		})
		each([]traffic.Source{flows(1, 0), flows(4, cs1)}, func(queue string, results []traffic.Result) {
			h.background.Record(direction, queue, ofPossible(results[0].Rate, evenLine.up))
		})
	}
}

var aloneRTTs = []time.Duration{5 * time.Millisecond, 20 * time.Millisecond, 100 * time.Millisecond}

func (h *home) planAlone() {
	// a cycle of CUBIC at 100 ms takes nine
	h.schedule.WarmUp = 10 * time.Second
	h.schedule.Measure = 20 * time.Second
	h.alone = h.table("alone",
		"One CUBIC download for 20 s, with the delay outside the router",
		"round trip",
		"% of the possible",
		"%.1f")
	h.aloneAdded = h.table("alone-added", "Added to that download's own RTT", "round trip", "ms", "%.1f")
	for _, rtt := range aloneRTTs {
		h.each(fastLine.undelayed(), []traffic.Source{traffic.TCP{
			Port:        firstPort,
			Connections: 1,
			Via:         traffic.Via{Download: true},
		}}, func(queue string, results []traffic.Result) {
			h.alone.Record(rtt.String(), queue, ofPossible(results[0].Rate, fastLine.down))
			h.aloneAdded.Record(rtt.String(), queue, addedTo(rtt, results))
		}, delayBeyond(rtt))
	}
}

func (h *home) planAssured() {
	const (
		row   = "20 to 74 ms"
		title = "Ten hosts in AF1, on 20 Mbit/s: "
	)
	h.fairness = h.table("af1-fairness", title+"fairness", "round trips", "Jain index", "%.3f")
	h.use = h.table("af1-use", title+"use", "round trips", "%", "%.1f")
	var sources []traffic.Source
	for i := range afmFlows {
		sources = append(sources, traffic.TCP{Port: uint16(firstPort + i), Connections: 1, Via: traffic.Via{Host: i}})
	}
	queues := h.queues
	if !h.hasCustom() {
		queues = append(slices.Clone(queues), newVariant(homeUnisolated, keys{"class.af1.isolate": "none"}))
	}
	for _, v := range queues {
		h.send(h.schedule, sources, []testbed.Router{setting{
			fastLine.undelayed().link,
			assuredRules(20 * time.Millisecond),
		}.router(v)}, func(results []traffic.Result) {
			index, sum := jain(results)
			h.fairness.Record(row, v.name, index)
			h.use.Record(row, v.name, ofPossible(sum, fastLine.up))
		})
	}
}

// within records the claim that a column's means lie between two bounds, in the selected rows.
func (h *home) within(text string, t *report.Table, column string, rows func(string) bool, least, most float64) {
	if t == nil {
		return
	}
	holds := true
	var found []string
	for _, row := range t.Rows {
		mean := t.Mean(row, column)
		if rows(row) {
			holds = holds && least <= mean && mean <= most
			found = append(found, fmt.Sprintf("%s: "+t.Format, row, mean))
		}
	}
	if len(found) > 0 {
		claims{h.result}.state(text, holds, strings.Join(found, "; "))
	}
}

func (h *home) claim() {
	for _, o := range []struct {
		text string
		t    *report.Table
		sign float64
	}{{"a ping waits less", h.latency, -1}, {"one flow keeps more beside a greedy host", h.share, 1}} {
		ours := o.t.Mean(o.t.Rows[0], homeDefault)
		fifo := o.t.Mean(o.t.Rows[0], homeFIFO)
		claims{h.result}.ordering(
			"By default "+o.text+" than under a FIFO.",
			o.sign*(ours-fifo) > 0,
			fmt.Sprintf("%s: %.1f against %.1f", o.t.Rows[0], ours, fifo))
	}
	rowsOf := func(prefix string) func(string) bool {
		return func(row string) bool { return strings.HasPrefix(row, prefix) }
	}
	unmarked := func(row string) bool { return !rowsOf("marked")(row) }
	fast := rowsOf(fastLine.String())
	slow := rowsOf(slowLine.String())
	all := rowsOf("")
	most := math.Inf(1)
	h.within("On the fast line a ping gains at most 1 ms.", h.latency, homeDefault, fast, -most, 1)
	h.within("On the slow line it gains at most 5 ms.", h.latency, homeDefault, slow, -most, 5)
	h.within("No ping is lost.", h.pingLoss, homeDefault, all, 0, 0)
	h.within("The fast line's download gets 92 Mbit/s.", h.down, homeDefault, fast, 92, most)
	h.within("Its upload gets 17 Mbit/s.", h.up, homeDefault, fast, 17, most)
	h.within("The slow line's download gets 7.4 Mbit/s.", h.down, homeDefault, slow, 7.4, most)
	h.within("One CUBIC flow keeps 45% of the line beside any unmarked traffic.", h.share, homeDefault, unmarked, 45, most)
	h.within("It keeps 40% beside marked floods.", h.share, homeDefault, rowsOf("marked"), 40, most)
	h.within("A call loses nothing beside its own host's flood.", h.call, homeDefault, all, 0, 0)
	h.within("One CUBIC flow alone gets 95% at every round trip.", h.alone, homeDefault, all, 95, most)
	for _, rtt := range aloneRTTs {
		limit := max(rtt/4, 5*time.Millisecond)
		h.within(fmt.Sprintf("At %v its RTT rises by at most %v.", rtt, limit), h.aloneAdded, homeDefault, rowsOf(rtt.String()), -most, 1000*limit.Seconds())
	}
	// The next three bounds are CAKE's figures from `make bench-guest`, plus 1 ms or less 2%.
	h.within("On 10 Mbit/s, the RTT of one CUBIC flow rises by at most 5.5 ms.", h.inFlow, homeDefault, rowsOf(oneFlow), -most, 5.5)
	h.within("That of four rises by at most 9.7 ms.", h.inFlow, homeDefault, rowsOf(fourFlows), -most, 9.7)
	h.within("The flows get 96.5% of the possible.", h.inFlowUse, homeDefault, all, 96.5, most)
	h.within("With one flow in each of four classes, no RTT rises by more than 15 ms.", h.inFlow, homeDefault, rowsOf(fourClasses), -most, 15)
	h.within("Flows with ECN resend nothing.", h.resent, homeDefault, all, 0, 0)
	h.within("One flow keeps 88% beside four marked CS1.", h.background, homeDefault, all, 88, most)
	h.within("With isolation off, the markers alone give ten hosts a Jain index of 0.99.",
		h.fairness,
		homeUnisolated,
		all,
		0.99,
		most)
	h.within("They use 96% of the line.", h.use, homeUnisolated, all, 96, most)
}
