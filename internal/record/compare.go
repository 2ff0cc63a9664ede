package record

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"qrouter/internal/report"
)

// WriteReport writes the page for one record, or one that compares several. A directory that is no record stands
// for the records in it. It returns the figures of a comparison as text.
func WriteReport(path string, dirs ...string) (text string, err error) {
	dirs, err = recordsIn(dirs)
	if err != nil {
		return "", err
	}
	c := comparison{repetitions: map[string]int{}, links: map[string]*linkComparison{}, configs: map[string]map[string]string{}}
	for _, dir := range dirs {
		r, err := readRun(dir)
		if err != nil {
			return "", err
		}
		if len(dirs) == 1 {
			return "", r.page().Save(path)
		}
		c.add(r)
	}
	page := c.page()
	for _, section := range page.Results {
		if len(section.Tables) > 0 || section.Setup != "" {
			text += section.Text()
		}
	}
	return text, page.Save(path)
}

func recordsIn(dirs []string) (records []string, err error) {
	for _, dir := range dirs {
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		var inside []string
		for _, entry := range entries {
			if path := filepath.Join(dir, entry.Name()); isRecord(path) && entry.Name() != previousName {
				inside = append(inside, path)
			}
		}
		if isRecord(dir) || len(inside) == 0 {
			inside = []string{dir}
		}
		records = append(records, inside...)
	}
	return records, nil
}

// comparison keeps little of each run, since there may be a thousand. Runs with one label are repetitions.
type comparison struct {
	labels      []string
	repetitions map[string]int
	runs        report.List
	links       map[string]*linkComparison
	// configs has the values at the start, by label and then by node and key.
	configs map[string]map[string]string
}

type linkComparison struct {
	report.Result
	bits float64
	// isLoaded is set if any run has had a bulk flow or a drop.
	isLoaded bool
	sojourns map[string]map[float64]float64
	// course has the median sojourn time in each label's first run.
	course []report.Series
	byHost *report.Table
}

func (c *comparison) add(r *run) {
	label := cmp.Or(r.events[0].Label, r.dir)
	c.repetitions[label]++
	isFirst := c.repetitions[label] == 1
	if isFirst {
		c.labels = append(c.labels, label)
		c.configs[label] = r.firstConfigs()
	}
	c.runs.Rows = append(c.runs.Rows, []string{r.dir, label, fmt.Sprintf("%.1f", r.length), r.ending()})
	for name, l := range r.links {
		if c.links[name] == nil {
			c.links[name] = newLinkComparison(name)
		}
		c.links[name].add(label, l, isFirst)
	}
}

func (r *run) firstConfigs() map[string]string {
	values := map[string]string{}
	for _, e := range r.events {
		for key, value := range e.Config {
			if e.Seed != "" { // a later event has only what has changed
				values[e.Node+" "+key] = value
			}
		}
	}
	return values
}

func newLinkComparison(name string) *linkComparison {
	c := &linkComparison{Result: report.Result{Name: name}, sojourns: map[string]map[float64]float64{}}
	c.Add(report.Table{Title: "Figures", RowsAre: "run", Format: "%.2f"})
	c.byHost = c.Add(report.Table{Title: "Goodput by LAN host", RowsAre: "run", Unit: "Mbit/s", Format: "%.2f", Plot: report.Bars, ShortensRows: true})
	return c
}

func (c *linkComparison) add(label string, l *link, isFirst bool) {
	c.bits += l.sentBits
	c.isLoaded = c.isLoaded || l.dropped > 0 || len(l.bulkFlows()) > 0
	for _, f := range figures {
		if value, ok := f.of(l); ok {
			c.Tables[0].Record(label, f.name, value)
		}
	}
	flowsOf := map[string][]*flowTotal{}
	if l.hasAllFlows() {
		for _, f := range l.bulkFlows() {
			flowsOf[f.host] = append(flowsOf[f.host], f)
		}
	} else {
		c.Setup = tooManyFlows
	}
	for _, host := range slices.Sorted(maps.Keys(flowsOf)) {
		if len(c.byHost.Columns) < maxShownFlows || slices.Contains(c.byHost.Columns, host) {
			c.byHost.Record(label, host, sumOf(flowsOf[host]).goodput())
		}
	}
	if c.sojourns[label] == nil {
		c.sojourns[label] = map[float64]float64{}
	}
	for end, n := range l.sojourns {
		c.sojourns[label][end] += n
	}
	if median := l.sojourn[l.busiestClass()+" median"]; isFirst && median != nil {
		c.course = append(c.course, report.Series{Name: label, Points: median.Thinned().Points})
	}
}

// maxPlottedLabels is as many lines as can be told apart.
const maxPlottedLabels = 16

func (c *comparison) page() *report.Page {
	page := &report.Page{Title: fmt.Sprintf("qrouter: %d runs compared", len(c.runs.Rows)), Intro: "Each figure is the mean ± the standard deviation over the repetitions. " + method}
	links := slices.SortedFunc(maps.Values(c.links), func(a, b *linkComparison) int {
		return cmp.Or(cmp.Compare(b.bits, a.bits), cmp.Compare(a.Name, b.Name))
	})
	if len(links) > 0 && links[0].isLoaded { // then the direction of its ACKs says nothing
		links = slices.DeleteFunc(links, func(l *linkComparison) bool { return !l.isLoaded })
	}
	for _, l := range links[:min(len(links), maxShownLinks)] {
		var cdfs []report.Series
		for _, label := range c.labels[:min(len(c.labels), maxPlottedLabels)] {
			cdfs = append(cdfs, sojournCDF(label, l.sojourns[label]))
		}
		l.Charts = []report.Chart{
			cdfChart(cdfs...),
			{Title: "Median sojourn time of the busiest class, in the first repetition", XLabel: "time (s)", YLabel: "ms", Series: l.course[:min(len(l.course), maxPlottedLabels)]},
		}
		place := func(name string) int { return slices.IndexFunc(figures, func(f figure) bool { return f.name == name }) }
		slices.SortFunc(l.Tables[0].Columns, func(a, b string) int { return place(a) - place(b) })
		for _, label := range c.labels {
			if cell := l.Tables[0].Cell(label, droppedFigure); cell == nil || len(cell.Samples) < c.repetitions[label] {
				l.Setup += fmt.Sprintf(" Not every run of %s has had traffic here; the figures are of those that have.", label)
			}
		}
		l.Tables = slices.DeleteFunc(l.Tables, func(t *report.Table) bool { return len(t.Cells) == 0 })
		page.Results = append(page.Results, &l.Result)
	}
	c.runs.Title = "The runs"
	c.runs.Columns = []string{"directory", "run", "length (s)", "end"}
	page.Results = append(page.Results, c.differences(), &report.Result{Name: "Runs", Lists: []report.List{c.runs}})
	return page
}

// differences lists the values that are not the same in all runs, derived ones too.
func (c *comparison) differences() *report.Result {
	keys := map[string]bool{}
	for _, values := range c.configs {
		for key := range values {
			keys[key] = true
		}
	}
	list := report.List{Title: "Values that differ", Columns: append([]string{"node and key"}, c.labels...)}
	var changed []string
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		var values []string
		for _, label := range c.labels {
			values = append(values, cmp.Or(c.configs[label][key], "–"))
		}
		if len(slices.Compact(slices.Clone(values))) > 1 && !strings.HasSuffix(key, ".seed") {
			list.Rows = append(list.Rows, append([]string{key}, values...))
		}
		// A key that only one of the algorithms has is not worth naming.
		if given := slices.DeleteFunc(values, func(value string) bool { return value == "–" }); len(slices.Compact(given)) > 1 && !strings.HasSuffix(key, ".seed") {
			changed = append(changed, key)
		}
	}
	result := &report.Result{Name: "Configuration", Lists: []report.List{list}, Setup: "The routers and links have the same configuration at the start of all runs."}
	if len(list.Rows) > 0 {
		result.Setup = "Some runs have keys that others lack."
	}
	if len(changed) > 0 {
		result.Setup = "These values differ between the runs, as given or because they are derived from others: " + summarise(changed) +
			". To keep a derived value still, set it in the file."
	}
	return result
}

// summarise names a key that differs in several classes once.
func summarise(keys []string) string {
	const mostShown = 40
	var names []string
	for _, key := range keys {
		parts := strings.Split(key, ".")
		if i := slices.Index(parts, "class"); i >= 0 && i+2 < len(parts) {
			node, _, _ := strings.Cut(key, " ")
			key = node + " class.*." + strings.Join(parts[i+2:], ".")
		}
		if !slices.Contains(names, key) {
			names = append(names, key)
		}
	}
	if len(names) > mostShown {
		names = append(names[:mostShown], fmt.Sprintf("and %d more", len(names)-mostShown))
	}
	return strings.Join(names, ", ")
}
