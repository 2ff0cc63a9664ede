package record

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"qrouter/internal/report"
	"qrouter/packet"
)

// run is a record that has been read.
type run struct {
	dir    string
	events []Event
	// length is in seconds.
	length float64
	links  map[string]*link
}

// link is one direction of a node. Its maps have a series for each class, flow or variable.
type link struct {
	name                                         string
	throughput, sojourn, queue, drops, flowRates map[string]*report.Series
	// state has the series of each variable by its name.
	state map[string]map[string]*report.Series
	// sojourns counts packets by the ends of their buckets, in milliseconds.
	sojourns map[float64]float64
	// otherBits are those of the flows that have no rows of their own.
	otherBits float64
	// blocked has the drops by rules and outages, which have no class.
	blocked                         map[string]*report.Series
	sentBits, sent, dropped, marked float64
	flows                           map[string]*flowTotal
}

// flowTotal is one direction of a flow. first and last are the times of its traffic.
type flowTotal struct {
	name, host        string
	bits, droppedBits float64
	first, last       float64
	rttSum, rttWeight float64
	reverse           *flowTotal
}

// handshakeBits is what a flow may send before it counts as begun. iperf3 opens all its connections before it uses any.
const handshakeBits = 8 * 1000

// maxReadFlows bounds the flows of a link that are read, for the sake of memory.
const maxReadFlows = 10_000

func readRun(dir string) (*run, error) {
	r := &run{dir: dir, links: map[string]*link{}}
	if !isRecord(dir) {
		return nil, fmt.Errorf("%s is no record, since it has no %s: make one with --record", dir, eventsName)
	}
	err := errors.Join(r.readEvents(), readTable(filepath.Join(dir, samplesName), r.addSample), readTable(filepath.Join(dir, flowsName), r.addFlow))
	maps.DeleteFunc(r.links, func(_ string, l *link) bool { return l.sent+l.dropped == 0 })
	return r, err
}

// readEvents passes over a line that is cut off, as the last one of a killed run may be.
func (r *run) readEvents() error {
	file, err := os.Open(filepath.Join(r.dir, eventsName))
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // was only read
	lines := bufio.NewScanner(file)
	lines.Buffer(nil, maxEventBytes)
	for lines.Scan() {
		var e Event
		if json.Unmarshal(lines.Bytes(), &e) == nil {
			r.events = append(r.events, e)
			r.length = max(r.length, e.Seconds)
		}
	}
	if len(r.events) == 0 || r.events[0].Kind != "start" {
		return fmt.Errorf("%s does not begin with the start of a record", file.Name())
	}
	return lines.Err()
}

// row is a line of a CSV file.
type row struct {
	columns map[string]int
	cells   []string
}

func (r row) text(column string) string {
	if i, ok := r.columns[column]; ok {
		return untextCell(r.cells[i])
	}
	return ""
}

func parseNumber(text string) (float64, bool) {
	value, err := strconv.ParseFloat(text, 64)
	if err != nil || math.IsNaN(value) || math.Abs(value) > math.MaxInt64 {
		return 0, false
	}
	return value, true
}

// number returns 0 for an empty cell.
func (r row) number(column string) float64 {
	value, _ := parseNumber(r.text(column))
	return value
}

// pairs reads a cell of words like "name=1".
func (r row) pairs(column string) map[string]float64 {
	pairs := map[string]float64{}
	for word := range strings.FieldsSeq(r.text(column)) {
		name, text, _ := strings.Cut(word, "=")
		if value, ok := parseNumber(text); ok {
			pairs[name] = value
		}
	}
	return pairs
}

// readTable passes over lines that are cut off.
func readTable(path string, take func(row)) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // was only read
	reader := csv.NewReader(bufio.NewReader(file))
	columns := map[string]int{}
	for {
		cells, err := reader.Read()
		var malformed *csv.ParseError
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.As(err, &malformed):
		case err != nil:
			return err
		case len(columns) > 0:
			take(row{columns, cells})
		case !slices.Contains(cells, "time_s"):
			return fmt.Errorf("%s does not begin with the names of a record's columns", path)
		default:
			for i, name := range cells {
				columns[name] = i
			}
		}
	}
}

func (r *run) link(node, direction string) *link {
	name := node + " " + direction
	if r.links[name] == nil {
		series := func() map[string]*report.Series { return map[string]*report.Series{} }
		r.links[name] = &link{
			name: name, throughput: series(), sojourn: series(), queue: series(), drops: series(), flowRates: series(), blocked: series(),
			state: map[string]map[string]*report.Series{}, sojourns: map[float64]float64{}, flows: map[string]*flowTotal{},
		}
	}
	return r.links[name]
}

func addPoint(all map[string]*report.Series, name string, x, y float64) {
	if all[name] == nil {
		all[name] = &report.Series{Name: name}
	}
	all[name].Add(x, y)
}

func (r *run) addSample(s row) {
	at, interval, class := s.number("time_s"), s.number("interval_s"), s.text("class")
	r.length = max(r.length, at)
	if s.text("direction") == "" || interval <= 0 {
		return
	}
	l := r.link(s.text("node"), s.text("direction"))
	if class == "" {
		l.addBlocked(s.pairs("other_drops"), at, interval)
		return
	}
	if class == packet.BestEffort.String() { // each sample has this row, and then one for such drops only if there are any
		for _, series := range l.blocked {
			series.Add(at, 0)
		}
	}
	l.sentBits += s.number("throughput_bps") * interval
	l.sent += s.number("sent_packets")
	l.marked += s.number("ecn_marks")
	addPoint(l.throughput, class, at, s.number("throughput_bps")/1e6)
	addPoint(l.queue, class, at, s.number("queue_packets"))
	if s.text("sojourn_p50_ms") != "" {
		addPoint(l.sojourn, class+" median", at, s.number("sojourn_p50_ms"))
		addPoint(l.sojourn, class+" p99", at, s.number("sojourn_p99_ms"))
	}
	for column := range s.columns {
		cause, isDrop := strings.CutPrefix(column, dropsPrefix)
		if isDrop {
			l.dropped += s.number(column)
		}
		if isDrop || column == "ecn_marks" {
			addPoint(l.drops, class+" "+cause, at, s.number(column)/interval)
		}
	}
	variables := s.pairs("other_state")
	for _, column := range append([]string{"weight"}, stateColumns...) {
		if s.text(column) != "" {
			variables[column] = s.number(column)
		}
	}
	for name, value := range variables {
		if l.state[name] == nil {
			l.state[name] = map[string]*report.Series{}
		}
		addPoint(l.state[name], class, at, value)
	}
	for text, n := range s.pairs("sojourn_histogram") {
		if end, ok := parseNumber(text); ok {
			l.sojourns[end] += n
		}
	}
}

func (l *link) addBlocked(drops map[string]float64, at, interval float64) {
	for cause, n := range drops {
		l.dropped += n
		if l.blocked[cause] == nil {
			addPoint(l.blocked, cause, at-interval, 0)
			addPoint(l.blocked, cause, at, 0)
		}
		points := l.blocked[cause].Points
		points[len(points)-1].Y = n / interval
	}
}

func (r *run) addFlow(s row) {
	at, interval, rate := s.number("time_s"), s.number("interval_s"), s.number("rate_bps")
	l := r.link(s.text("node"), s.text("direction"))
	name := fmt.Sprint(s.text("proto"), " ", s.text("lan"), " – ", s.text("remote"))
	f := l.flows[name]
	if s.text("proto") == otherFlows || f == nil && len(l.flows) == maxReadFlows {
		l.otherBits += rate * interval
		return
	}
	if f == nil {
		f = &flowTotal{name: name, host: s.text("host"), first: at - interval, last: at - interval}
		l.flows[name] = f
		other := map[string]string{"upload": "download", "download": "upload"}[s.text("direction")]
		if f.reverse = r.link(s.text("node"), other).flows[name]; f.reverse != nil {
			f.reverse.reverse = f
		}
	}
	if silence := at - interval - f.last; silence > interval/2 { // the flow has no rows while it is idle
		addPoint(l.flowRates, name, f.last+min(interval, silence), 0)
		addPoint(l.flowRates, name, at-interval, 0)
	}
	addPoint(l.flowRates, name, at, rate/1e6)
	if f.bits < handshakeBits {
		f.first = at - interval
	}
	f.last = at
	f.bits += rate * interval
	f.droppedBits += 8 * s.number("dropped_bytes")
	if rtt := s.number("rtt_ms"); rtt > 0 {
		f.rttSum += rtt * interval
		f.rttWeight += interval
	}
}
