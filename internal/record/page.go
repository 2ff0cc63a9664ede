package record

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"qrouter/internal/report"
)

// What one page shows at most. The files have the rest.
const (
	maxShownLinks  = 6
	maxShownFlows  = 8
	maxListedFlows = 32
	maxShownEvents = 500
)

const method = "Goodput counts the IP packets that the link has not dropped, from the first packet of a flow to its last. " +
	"It and Jain's index leave out flows of less than 20 kB, and ACKs. Sojourn is the time in the router's queue, without the link's delay."

const tooManyFlows = "This link has had more flows than a record keeps. Single flows show too little, and there is no Jain's index."

// page describes one run.
func (r *run) page() *report.Page {
	start := r.events[0]
	overview := &report.Result{Name: "Summary", Setup: method}
	links := r.busiestLinks()
	if len(links) == 0 {
		overview.Setup = "No packet has crossed a link."
	}
	overview.Lists = []report.List{figuresList(links), r.eventsList()}
	page := &report.Page{
		Title:   strings.TrimSuffix("qrouter run: "+start.Label, ": "),
		Intro:   fmt.Sprintf("%.1f s from %s, with qrouter %s and the seed %s. %s", r.length, start.Time.Format(time.RFC3339), start.Version, r.seed(), r.ending()),
		Results: []*report.Result{overview},
	}
	for _, l := range links[:min(len(links), maxShownLinks)] {
		page.Results = append(page.Results, r.section(l))
	}
	if len(links) > maxShownLinks {
		overview.Setup += fmt.Sprintf(" Only the %d busiest links are plotted.", maxShownLinks)
	}
	return page
}

// seed returns a lab's, or else the only router's.
func (r *run) seed() string {
	for _, e := range r.events {
		if e.Seed != "" {
			return e.Seed
		}
	}
	return "unknown"
}

func (r *run) ending() string {
	if last := r.events[len(r.events)-1]; last.Kind == "end" {
		return "It ended with: " + last.Text + "."
	}
	return "The record has no end: the run was killed, or is still going on."
}

func figuresList(links []*link) report.List {
	list := report.List{Title: "Links", Columns: []string{"link"}}
	for _, f := range figures {
		list.Columns = append(list.Columns, f.name)
	}
	for _, l := range links {
		row := []string{l.name}
		for _, f := range figures {
			cell := "–"
			if value, ok := f.of(l); ok {
				cell = fmt.Sprintf(f.format, value)
			}
			row = append(row, cell)
		}
		list.Rows = append(list.Rows, row)
	}
	return list
}

// happenings returns the events that are drawn and listed. Their numbers count from 1.
func (r *run) happenings() []Event {
	return slices.DeleteFunc(slices.Clone(r.events), func(e Event) bool {
		return e.Kind == "start" || e.Kind == "end" || e.Kind == "config" || e.Kind == "seed"
	})
}

func (r *run) eventsList() report.List {
	list := report.List{Title: "Events", Columns: []string{"number", "time (s)", "node", "kind", "what"}}
	events := r.happenings()
	for i, e := range events[:min(len(events), maxShownEvents)] {
		list.Rows = append(list.Rows, []string{fmt.Sprint(i + 1), fmt.Sprintf("%.3f", e.Seconds), e.Node, e.Kind, e.Text})
	}
	if len(events) > maxShownEvents {
		list.Title = fmt.Sprintf("The first %d events of %d", maxShownEvents, len(events))
	}
	return list
}

func (r *run) section(l *link) *report.Result {
	section := &report.Result{Name: l.name}
	if !l.hasAllFlows() {
		section.Setup = tooManyFlows
	}
	var marks []float64
	for _, e := range r.happenings() {
		marks = append(marks, e.Seconds)
	}
	overTime := func(title, unit string, series []report.Series) {
		if len(series) > 0 {
			section.Charts = append(section.Charts, report.Chart{
				Title: title, XLabel: "time (s)", YLabel: unit, XMax: r.length, Series: series, Marks: marks[:min(len(marks), maxShownEvents)],
			})
		}
	}
	flows := l.bulkFlows()
	var flowRates []report.Series
	for i, f := range flows[:min(len(flows), maxShownFlows)] {
		flowRates = append(flowRates, report.Series{Name: fmt.Sprintf("%s, flow %d", f.host, i+1), Points: l.flowRates[f.name].Points})
	}
	overTime("Throughput by class", "Mbit/s", unlessZero(l.throughput))
	overTime("The busiest flows", "Mbit/s", flowRates)
	overTime("Sojourn time", "ms", unlessZero(l.sojourn))
	overTime("Queue length", "packets", unlessZero(l.queue))
	overTime("Drops and ECN marks", "packets a second", append(unlessZero(l.drops), unlessZero(l.blocked)...))
	for _, name := range slices.Sorted(maps.Keys(l.state)) {
		overTime("The algorithm's state: "+name, "", slices.DeleteFunc(unlessZero(l.state[name]), report.Series.IsConstant))
	}
	section.Charts = append(section.Charts, cdfChart(sojournCDF("all classes", l.sojourns)))
	section.Lists = []report.List{flowsList(flows)}
	return section
}

func cdfChart(series ...report.Series) report.Chart {
	return report.Chart{Title: "Latency CDF", XLabel: "sojourn time (ms)", YLabel: "share of packets", Series: series}
}

// unlessZero returns the series in the order of their names.
func unlessZero(all map[string]*report.Series) (series []report.Series) {
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if s := *all[name]; !s.IsConstant() || s.Points[0].Y != 0 {
			series = append(series, s)
		}
	}
	return series
}

func flowsList(flows []*flowTotal) report.List {
	list := report.List{Title: "Flows", Columns: []string{"flow", "host", "LAN end – remote end", "Goodput (Mbit/s)", "MB", "RTT (ms)", "Dropped (%)"}}
	for i, f := range flows[:min(len(flows), maxListedFlows)] {
		rtt := "–"
		if f.rttWeight > 0 {
			rtt = fmt.Sprintf("%.1f", f.rttSum/f.rttWeight)
		}
		list.Rows = append(list.Rows, []string{
			fmt.Sprint(i + 1), f.host, f.name, fmt.Sprintf("%.2f", f.goodput()), fmt.Sprintf("%.2f", f.bits/8e6), rtt, fmt.Sprintf("%.2f", 100*f.droppedBits/(f.bits+f.droppedBits)),
		})
	}
	return list
}
