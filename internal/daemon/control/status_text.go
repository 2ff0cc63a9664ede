package control

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"qrouter/qdisc"
)

// Text returns the status for a terminal.
func (s *Status) Text() string {
	var b strings.Builder
	fmt.Fprintf(&b, "up %v, %d flows, %d packets in and %d out\n", time.Duration(s.UptimeSeconds)*time.Second, s.Flows, s.ReceivedPackets, s.SentPackets)
	for _, side := range s.Sides {
		address := "has no address"
		if side.Address.IsValid() {
			address = side.Address.String()
		}
		if side.WaitingFor != "" {
			address += ", waiting for " + side.WaitingFor
		}
		fmt.Fprintf(&b, "%s %s\n", side.Name, address)
	}
	if s.Attach != "" {
		fmt.Fprintf(&b, "attached by %s\n", s.Attach)
	}
	for _, finding := range s.Findings {
		fmt.Fprintf(&b, "problem: %s\n", finding)
	}
	if len(s.Set) > 0 {
		fmt.Fprintf(&b, "set: %s\n", strings.Join(s.Set.Pairs(), " "))
	}
	if len(s.Steps) > 0 {
		last := s.Steps[len(s.Steps)-1]
		fmt.Fprintf(&b, "step %d, at %.1fs: %s\n", last.Number, last.UptimeSeconds, last.Change)
	}
	if len(s.Drops) > 0 {
		fmt.Fprintf(&b, "dropped outside the queues: %s\n", listCounts(s.Drops))
	}
	s.Upload.write(&b, "upload")
	s.Download.write(&b, "download")
	return b.String()
}

func (d *Direction) write(b *strings.Builder, name string) {
	limit := "unshaped"
	if d.LimitBits > 0 {
		limit = d.LimitBits.String()
	}
	if d.Down {
		limit += ", cut"
	}
	fmt.Fprintf(b, "\n%s: %s, %s\n", name, limit, d.Scheduler)
	lines := "class\tqueue\tweight\tMbit/s\tqueued\tms p50/p90/p99\tsent\tECN\tgreen/yellow/red\tup/down\tdrops\n"
	for _, c := range d.Classes {
		colours, changes := "", ""
		if len(c.Colours) > 0 {
			colours, changes = fmt.Sprintf("%d/%d/%d", c.Colours["green"], c.Colours["yellow"], c.Colours["red"]), fmt.Sprintf("%d/%d", c.Promotions, c.Demotions)
		}
		if c.Isolate == qdisc.ByHosts.String() || c.Isolate == qdisc.ByFlows.String() {
			c.Queue += "/" + c.Isolate
		}
		lines += fmt.Sprintf("%s\t%s\t%d\t%.2f\t%d\t%.1f/%.1f/%.1f\t%d\t%d\t%s\t%s\t%s\n", c.Class, c.Queue, c.Weight, float64(c.Bits)/float64(qdisc.Mbit),
			c.QueuedPackets, c.Delay.P50, c.Delay.P90, c.Delay.P99, c.SentPackets, c.ECNMarks, colours, changes, listCounts(c.Drops))
	}
	grid := tabwriter.NewWriter(b, 0, 0, 2, ' ', 0)
	_, _ = grid.Write([]byte(lines)) // a Builder takes everything
	_ = grid.Flush()
}

func listCounts(counts map[string]uint64) string {
	var items []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		items = append(items, fmt.Sprint(name, " ", counts[name]))
	}
	return strings.Join(items, ", ")
}
