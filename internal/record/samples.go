package record

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

// stateColumns are the variables with a column of their own.
var stateColumns = []string{qdisc.QueueAverage, qdisc.DropProbability, qdisc.Tokens, qdisc.FuzzyState}

const dropsPrefix = "drops_"

// sampleColumns has the order of sampleRow.
func sampleColumns() []string {
	columns := []string{
		"time_s", "interval_s", "node", "direction", "class", "throughput_bps", "sent_packets", "queue_packets", "queue_bytes",
		"sojourn_p50_ms", "sojourn_p90_ms", "sojourn_p99_ms",
	}
	for cause := packet.Overflow; cause < packet.FirstRouterCause; cause++ {
		columns = append(columns, dropsPrefix+cause.String())
	}
	return slices.Concat(columns, []string{"ecn_marks", "green", "yellow", "red", "promoted", "demoted", "weight"}, stateColumns,
		[]string{"other_state", "other_drops", "sojourn_histogram"})
}

// period is the time between two samples of a router.
type period struct {
	node string
	// end is in seconds since the record began.
	end    float64
	length time.Duration
}

func (p period) cells(rest ...string) []string {
	return append([]string{fmt.Sprintf("%.3f", p.end), fmt.Sprintf("%.6f", p.length.Seconds()), textCell(p.node)}, rest...)
}

func (p period) rate(bytes uint64) string {
	return fmt.Sprintf("%.0f", 8*float64(bytes)/p.length.Seconds())
}

func count(n uint64) string { return strconv.FormatUint(n, 10) }

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.3f", d.Seconds()*1000) }

// sampleLines leaves out the classes that have never had a packet, except best effort.
func sampleLines(p period, before, now *router.Sample) (lines []byte) {
	for d := range packet.NumDirections {
		for class := range packet.NumClasses {
			if now.Pipelines[d][class].Offered.Packets > 0 || class == packet.BestEffort {
				lines = append(lines, csvLine(sampleRow(p, d, class, before, now))...)
			}
		}
		lines = append(lines, dropsLine(p, d.String(), packet.NumCauses, before.BlocksOf[d][:], now.BlocksOf[d][:])...)
	}
	return append(lines, dropsLine(p, "", 0, before.Drops[:], now.Drops[:])...)
}

func sampleRow(p period, d packet.Direction, class packet.Class, earlier, sample *router.Sample) []string {
	before, now := &earlier.Pipelines[d][class], &sample.Pipelines[d][class]
	row := p.cells(d.String(), class.String(), p.rate(now.Sent.Bytes-before.Sent.Bytes), count(now.Sent.Packets-before.Sent.Packets), count(now.Queued), count(now.QueuedBytes))
	waits := now.Waits.Since(&before.Waits)
	histogram := histogramCell(&waits)
	for _, share := range []float64{0.5, 0.9, 0.99} {
		if histogram == "" {
			row = append(row, "")
		} else {
			row = append(row, milliseconds(waits.Quantile(share)))
		}
	}
	for cause := packet.Overflow; cause < packet.FirstRouterCause; cause++ {
		row = append(row, count(now.Drops[cause]-before.Drops[cause]))
	}
	row = append(row, count(now.ECNMarks-before.ECNMarks))
	for _, colour := range []packet.Colour{packet.Green, packet.Yellow, packet.Red} {
		row = append(row, count(now.Colours[colour]-before.Colours[colour]))
	}
	row = append(row, count(now.Promoted-before.Promoted), count(now.Demoted-before.Demoted), strconv.Itoa(now.Weight))
	otherDrops := ""
	if n := now.RedundantAcks - before.RedundantAcks; n > 0 {
		otherDrops = fmt.Sprint(packet.RedundantAck, "=", n)
	}
	return append(append(row, stateCells(sample.Variables, d, class)...), otherDrops, histogram)
}

// stateCells returns those of stateColumns, and one for all other variables.
func stateCells(variables []router.Variable, d packet.Direction, class packet.Class) []string {
	cells := make([]string, len(stateColumns))
	var others []string
	seen := map[string]int{}
	for _, v := range variables {
		if v.Direction != d || v.Class != class || math.IsNaN(v.Value) || math.IsInf(v.Value, 0) {
			continue
		}
		value := strconv.FormatFloat(v.Value, 'g', 6, 64)
		if v.Value == math.Trunc(v.Value) { // a counter
			value = strconv.FormatFloat(v.Value, 'g', 16, 64)
		}
		if seen[v.Name]++; seen[v.Name] > 1 {
			v.Name = fmt.Sprint(v.Name, "_", seen[v.Name])
		}
		if i := slices.Index(stateColumns, v.Name); i >= 0 {
			cells[i] = value
		} else {
			others = append(others, strings.Join(strings.Fields(v.Name), "_")+"="+value)
		}
	}
	return append(cells, textCell(strings.Join(others, " ")))
}

// histogramCell has the end of each bucket in milliseconds, and its count.
func histogramCell(h *qdisc.Histogram) string {
	var buckets []string
	for i, n := range h.Counts {
		if n > 0 {
			buckets = append(buckets, milliseconds(qdisc.BucketEnd(i))+"="+count(n))
		}
	}
	return strings.Join(buckets, " ")
}

// dropsLine returns a row for the drops that belong to no class, if there are any. The counters begin with that cause.
func dropsLine(p period, direction string, first packet.Cause, before, now []uint64) []byte {
	var causes []string
	for i, n := range now {
		if n > before[i] {
			causes = append(causes, fmt.Sprint(first+packet.Cause(i), "=", n-before[i]))
		}
	}
	if len(causes) == 0 {
		return nil
	}
	columns := sampleColumns()
	row := make([]string, len(columns))
	copy(row, p.cells(direction))
	row[slices.Index(columns, "other_drops")] = strings.Join(causes, " ")
	return csvLine(row)
}
