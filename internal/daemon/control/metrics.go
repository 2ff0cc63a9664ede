package control

import (
	"net/http"
	"runtime"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"qrouter/packet"
	"qrouter/qdisc"
)

func metricsHandler(r Backend) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{r})
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
}

// collector's labels are directions, classes, causes, colours, the sides and a bounded number of hosts: never a flow.
type collector struct{ router Backend }

// Describe sends nothing, which tells the registry to go by what is collected.
func (collector) Describe(chan<- *prometheus.Desc) {}

// emitter sends metrics that share some labels.
type emitter struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (e emitter) with(name, value string) emitter {
	labels := prometheus.Labels{name: strings.ToValidUTF8(value, "?")}
	for name, value := range e.labels {
		labels[name] = value
	}
	return emitter{e.out, labels}
}

func (e emitter) describe(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("qrouter_"+name, help, nil, e.labels)
}

func (e emitter) counter(name, help string, value uint64) {
	e.out <- prometheus.MustNewConstMetric(e.describe(name+"_total", help), prometheus.CounterValue, float64(value))
}

func (e emitter) gauge(name, help string, value float64) {
	e.out <- prometheus.MustNewConstMetric(e.describe(name, help), prometheus.GaugeValue, value)
}

// histogram has a bucket for each doubling.
func (e emitter) histogram(name, help string, h *qdisc.Histogram) {
	buckets, count := map[float64]uint64{}, uint64(0)
	for i, n := range h.Counts {
		count += n
		if i%4 == 3 && i < qdisc.HistogramBuckets-1 {
			buckets[qdisc.BucketEnd(i).Seconds()] = count
		}
	}
	e.out <- prometheus.MustNewConstHistogram(e.describe(name, help), count, h.Sum.Seconds(), buckets)
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	snapshot := c.router.Snapshot()
	report := c.router.Report()
	stats := c.router.Stats()
	all := emitter{out: out}
	all.gauge("uptime_seconds", "Time since the router started.", stats.Uptime.Seconds())
	all.gauge("goroutines", "Goroutines in the process.", float64(runtime.NumGoroutine()))
	all.gauge("flows", "Flows in the table.", float64(stats.Flows))
	all.gauge("flows_limit", "Flows that the table can hold.", float64(snapshot.Router.NAT.Limits.Flows))
	all.gauge("leases", "Ports that hosts have opened.", float64(len(report.Leases)))
	all.gauge("findings", "Problems that status lists.", float64(len(report.Findings)))
	all.counter("dropped_log_lines", "Log lines that were lost because the log was not read or could not be written.", report.DroppedLogLines)
	all.counter("created_packets", "The router's own packets, and packets added by fragmentation.", stats.Created)
	all.counter("absorbed_packets", "Packets for the router itself, and those taken away by reassembly.", stats.Absorbed)
	for cause := packet.FirstRouterCause; cause < packet.NumCauses; cause++ {
		all.with("cause", cause.String()).counter("dropped_packets", "Packets dropped outside the pipelines.", stats.Drops[cause])
	}
	for i, n := range stats.Blocks {
		all.with("cause", (packet.NumCauses+packet.Cause(i)).String()).counter("dropped_packets", "Packets dropped outside the pipelines.", n)
	}
	for cause, n := range report.KernelDrops {
		all.with("cause", cause).counter("kernel_dropped_packets", "Packets dropped on the way to or from the router.", n)
	}
	for i, s := range stats.Sides {
		side := all.with("side", strconv.Itoa(i)).with("name", snapshot.Sides[i].Name)
		side.counter("received_packets", "Packets read from a side; side 0 is the WAN.", s.Received.Packets)
		side.counter("received_bytes", "IP bytes read from a side.", s.Received.Bytes)
		side.counter("sent_packets", "Packets written to a side.", s.Sent.Packets)
		side.counter("sent_bytes", "IP bytes written to a side.", s.Sent.Bytes)
	}
	collectLine(all, report.Line)
	collectDevices(all, c.router.Accounts(), &report.Status)
	for d := range packet.NumDirections {
		direction := all.with("direction", d.String())
		direction.gauge("limit_bytes_per_second", "The shaped rate, or 0.", float64(stats.Rates[d])/8)
		direction.counter("link_bytes", "Bytes that the link has carried, with their overhead.", stats.LinkBytes[d])
		for class := range packet.NumClasses {
			collectClass(direction.with("class", class.String()), class, &stats.Pipelines[d][class])
		}
	}
}

func collectClass(e emitter, class packet.Class, s *qdisc.ClassStats) {
	e.counter("class_offered_packets", "Packets that entered the pipeline.", s.Offered.Packets)
	e.counter("class_sent_packets", "Packets that came out of it.", s.Sent.Packets)
	e.counter("class_sent_bytes", "IP bytes that came out of it.", s.Sent.Bytes)
	e.counter("class_duplicated_packets", "Packets that the emulated link added.", s.Duplicated)
	e.counter("class_ecn_marks", "Packets marked in place of a drop.", s.ECNMarks)
	e.gauge("class_queued_packets", "Packets in the queue.", float64(s.Queued))
	e.gauge("class_queued_bytes", "IP bytes in the queue.", float64(s.QueuedBytes))
	e.gauge("class_weight", "The scheduler's weight now.", float64(s.Weight))
	e.histogram("class_queue_delay_seconds", "Time spent in the queue.", &s.Waits)
	for cause := packet.Accepted + 1; cause < packet.FirstRouterCause; cause++ {
		e.with("cause", cause.String()).counter("class_dropped_packets", "Packets dropped in the pipeline.", s.Drops[cause])
	}
	e.with("cause", packet.RedundantAck.String()).counter("class_dropped_packets", "Packets dropped in the pipeline.", s.RedundantAcks)
	if class.IsAF() {
		e.counter("class_promotions", "Packets turned green by the aggregate marker.", s.Promoted)
		e.counter("class_demotions", "Packets turned yellow by the aggregate marker.", s.Demoted)
		for colour := range packet.NumColours {
			e.with("colour", colour.String()).counter("class_coloured_packets", "Packets by their colour after the markers.", s.Colours[colour])
		}
	}
}
