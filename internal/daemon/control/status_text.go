package control

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"qrouter/internal/printable"
	"qrouter/packet"
	"qrouter/qdisc"
)

// Text returns the status for a terminal.
func (s *Status) Text() string {
	var b strings.Builder
	fmt.Fprintf(&b, "up %v, %d flows, %d packets in and %d out\n", time.Duration(s.UptimeSeconds)*time.Second, s.Flows, s.ReceivedPackets, s.SentPackets)
	for i, side := range s.Sides {
		role := "LAN"
		if i == 0 {
			role = "WAN"
		}
		address := "has no address"
		if side.Address.IsValid() {
			address = side.Address.String()
		} else if side.Address6.IsValid() && side.WaitingFor == "" {
			address = "has IPv6 alone"
		}
		if side.WaitingFor != "" {
			address += ", waiting for " + side.WaitingFor
		}
		fmt.Fprintf(&b, "%s %s %s\n", role, side.Name, address)
	}
	if s.Attach != "" {
		fmt.Fprintf(&b, "attached by %s\n", s.Attach)
	}
	if s.LocalTime != "" {
		fmt.Fprintf(&b, "schedules go by the local time, %s\n", s.LocalTime)
	}
	if s.Line.Verdict != "" {
		fmt.Fprintf(&b, "line: %s\n", s.Line.Verdict)
	}
	for _, finding := range s.Findings {
		fmt.Fprintf(&b, "problem: %s\n", finding)
	}
	for _, warning := range s.Warnings {
		fmt.Fprintf(&b, "warning: %s\n", warning)
	}
	if len(s.Set) > 0 {
		fmt.Fprintf(&b, "set: %s\n", strings.Join(s.Set.Pairs(), " "))
	}
	for _, key := range slices.Sorted(maps.Keys(s.RemainingSeconds)) {
		fmt.Fprintf(&b, "undone in %.1fs: %s\n", s.RemainingSeconds[key], key)
	}
	if len(s.Steps) > 0 {
		last := s.Steps[len(s.Steps)-1]
		fmt.Fprintf(&b, "step %d, at %.1fs: %s\n", last.Number, last.UptimeSeconds, last.Change)
	}
	if len(s.Drops) > 0 {
		fmt.Fprintf(&b, "dropped outside the queues: %s\n", listCounts(s.Drops))
	}
	if len(s.KernelDrops) > 0 {
		fmt.Fprintf(&b, "dropped in the kernel: %s\n", listCounts(s.KernelDrops))
	}
	if a := s.AutoRate; a != nil && a.Silent {
		b.WriteString("problem: no reflector answers, so the rates stay as they are\n")
	} else if a != nil {
		probes := "pings, which cannot tell the directions apart"
		if a.OneWay {
			probes = "ICMP timestamps"
		}
		fmt.Fprintf(&b, "auto rate: latency under load is %.1f ms; a lower rate is tried above %.1f ms; measured by %s\n", a.AddedMillis, a.ThresholdMillis, probes)
	}
	s.Upload.write(&b, "upload")
	s.Download.write(&b, "download")
	s.writeHosts(&b)
	if len(s.Leases) > 0 {
		b.WriteString("\n" + LeasesText(s.Leases))
	}
	s.writeGroups(&b)
	return printable.Lines(b.String())
}

func (s *Status) writeHosts(b *strings.Builder) {
	const most = 16
	lines := ""
	for _, h := range s.Hosts[:min(len(s.Hosts), most)] {
		lines += fmt.Sprintf("%s\t%s\t%d\t%.2f\t%.2f\t%.1f\t%.1f\n", cmp.Or(h.Name, "-"), h.addressList(), h.Flows,
			float64(h.UploadBits)/1e6, float64(h.DownloadBits)/1e6, float64(h.UploadBytes)/1e6, float64(h.DownloadBytes)/1e6)
	}
	if lines != "" {
		writeGrid(b, "\nhost\taddress\tflows\tMbit/s up\tdown\tMB up\tdown\n"+lines)
	}
}

func (s *Status) writeGroups(b *strings.Builder) {
	lines := ""
	for _, g := range s.Groups {
		sources := strings.Trim(fmt.Sprint(g.Sources), "[]")
		if g.Mode == "exclude" {
			sources = strings.TrimSuffix("all but "+sources, " but ")
		}
		lines += fmt.Sprintf("%v\t%s\t%d\t%s\n", g.Group, g.Side, g.Members, sources)
	}
	if lines != "" {
		writeGrid(b, "\ngroup\tLAN\tmembers\tsources\n"+lines)
	}
}

func (d *Direction) write(b *strings.Builder, name string) {
	limit := "unshaped"
	if d.LimitBits > 0 {
		limit = d.LimitBits.String()
	}
	if d.LeastBits > 0 {
		limit = fmt.Sprintf("%v, between %v and %v", d.LimitBits/qdisc.Kbit*qdisc.Kbit, d.LeastBits, d.MostBits)
	}
	for _, setting := range d.Settings {
		limit += ", " + setting
	}
	if d.Down {
		limit += ", link down"
	}
	queueing := d.Scheduler + " scheduler"
	if d.SingleFIFO {
		queueing = "single FIFO"
	}
	if d.Seed != nil {
		queueing += fmt.Sprint(", seed ", *d.Seed)
	}
	fmt.Fprintf(b, "\n%s: %s, %s\n", name, limit, queueing)
	lines := "class\tqueue\tweight\tMbit/s\tqueued\tlatency ms p50/p90/p99\tsent\tECN\tgreen/yellow/red\tpromoted/demoted\tdrops\n"
	for _, c := range d.Classes {
		if d.SingleFIFO && c.Class != packet.BestEffort.String() {
			continue
		}
		colours, changes := "", ""
		if len(c.Colours) > 0 {
			colours = fmt.Sprintf("%d/%d/%d", c.Colours["green"], c.Colours["yellow"], c.Colours["red"])
			changes = fmt.Sprintf("%d/%d", c.Promotions, c.Demotions)
		}
		if c.Isolate == qdisc.ByHosts.String() || c.Isolate == qdisc.ByFlows.String() {
			c.Queue += "/" + c.Isolate
		}
		lines += fmt.Sprintf("%s\t%s\t%d\t%.2f\t%d\t%.1f/%.1f/%.1f\t%d\t%d\t%s\t%s\t%s\n", c.Class, c.Queue, c.Weight, float64(c.Bits)/float64(qdisc.Mbit),
			c.QueuedPackets, c.Delay.P50, c.Delay.P90, c.Delay.P99, c.SentPackets, c.ECNMarks, colours, changes, listCounts(c.Drops))
	}
	writeGrid(b, lines)
}

func writeGrid(b *strings.Builder, lines string) {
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
