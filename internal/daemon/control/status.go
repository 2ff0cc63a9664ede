package control

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

// Status is the router at one moment. Counts are since its start; rates and
// Delay are over the window that ends at that moment.
type Status struct {
	UptimeSeconds float64 `json:"uptime_seconds"`
	WindowSeconds float64 `json:"window_seconds"`
	Flows         int     `json:"flows"`
	Sides         []Side  `json:"sides"`
	// Attach is how a gateway is attached: "wire" or "routes".
	Attach string `json:"attach,omitempty"`
	// Host counts the host's own packets on a wire.
	Host *Side `json:"host,omitempty"`
	Line Line  `json:"line"`
	// Findings are the problems that the router has now, each with its fix.
	Findings []string `json:"findings,omitempty"`
	// Warnings are about keys and rules that do not do what they say.
	Warnings []string `json:"warnings,omitempty"`
	// RemainingSeconds has the time until each key of Set is undone, if it was set for a time.
	RemainingSeconds map[string]float64 `json:"set_remaining_seconds,omitempty"`
	// Set is what `qrouter set` has put over the file, and Steps are the latest of the scenario.
	Set   config.Keys `json:"set,omitempty"`
	Steps []Step      `json:"steps,omitempty"`
	// Hosts are the busiest, and Leases the ports that hosts have opened.
	Hosts    []*Host   `json:"hosts,omitempty"`
	Leases   []Lease   `json:"leases,omitempty"`
	AutoRate *AutoRate `json:"auto_rate,omitempty"`
	Groups   []Group   `json:"groups,omitempty"`
	// LocalTime is the router's, if a rule or a share goes by it.
	LocalTime string `json:"local_time,omitempty"`
	// DroppedLogLines counts those that the log's reader was too slow for.
	DroppedLogLines uint64 `json:"dropped_log_lines,omitempty"`
	// TakesToken is set if HTTP can change the config.
	TakesToken bool `json:"takes_token,omitempty"`

	// These are as in router.Stats.
	ReceivedPackets uint64            `json:"received_packets"`
	SentPackets     uint64            `json:"sent_packets"`
	CreatedPackets  uint64            `json:"created_packets"`
	AbsorbedPackets uint64            `json:"absorbed_packets"`
	HeldPackets     uint64            `json:"held_packets"`
	Drops           map[string]uint64 `json:"drops"`
	// KernelDrops are those on the way to and from the router, by cause. They are no part of the counts above.
	KernelDrops map[string]uint64 `json:"kernel_drops,omitempty"`

	Upload   Direction `json:"upload"`
	Download Direction `json:"download"`
}

// Step is one that has been taken. Number is 0 where a scenario begins again.
type Step struct {
	Number        int     `json:"number"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	Change        string  `json:"change"`
}

// Group is what a LAN has joined of a multicast group. Mode is "include" for those sources alone, or "exclude" for all others.
type Group struct {
	Group   netip.Addr   `json:"group"`
	Side    string       `json:"side"`
	Members int          `json:"members"`
	Mode    string       `json:"mode"`
	Sources []netip.Addr `json:"sources,omitempty"`
}

// Side is the WAN, which comes first, or a LAN.
type Side struct {
	Name            string       `json:"name"`
	Address         netip.Prefix `json:"address,omitzero"`
	Address6        netip.Prefix `json:"address6,omitzero"`
	ReceivedPackets uint64       `json:"received_packets"`
	SentPackets     uint64       `json:"sent_packets"`
	// WaitingFor is what a real interface lacks.
	WaitingFor string `json:"waiting_for,omitempty"`
}

// Direction is one pipeline.
type Direction struct {
	// LimitBits is 0 if it is unshaped, and a trace's mean.
	LimitBits qdisc.Rate `json:"limit_bits_per_second"`
	// LinkBits is how much of that is in use, with the overhead.
	LinkBits qdisc.Rate `json:"link_bits_per_second"`
	// With auto_rate, LimitBits moves between these two.
	LeastBits qdisc.Rate `json:"min_bits_per_second,omitempty"`
	MostBits  qdisc.Rate `json:"max_bits_per_second,omitempty"`
	// Settings has all of the link's that do something, but for its rate, each as a key and its value.
	Settings []string `json:"settings,omitempty"`
	// Seed is there if anything is random.
	Seed *config.Seed `json:"seed,omitempty"`
	// These four are the emulated link's. Loss is from 0 to 1.
	Down         bool    `json:"down"`
	DelayMillis  float64 `json:"delay_ms"`
	JitterMillis float64 `json:"jitter_ms"`
	Loss         float64 `json:"loss"`
	Scheduler    string  `json:"scheduler"`
	// SingleFIFO says that all packets are in the class be, and that the scheduler has nothing to do.
	SingleFIFO bool `json:"single_fifo,omitempty"`
	// HostShare is the most that a host's own marks get it while another waits; 0 is no limit.
	HostShare float64 `json:"host_share"`
	Classes   []Class `json:"classes"`
}

// Class is one class in one direction.
type Class struct {
	Class   string `json:"class"`
	Markers string `json:"markers"`
	Queue   string `json:"queue"`
	// These are as in the config, and empty where the class has no such key.
	Isolate      string `json:"isolate"`
	Contract     string `json:"contract"`
	UserContract string `json:"user_contract"`
	// AvailableBits is what the class can get now, and so its contract if that is auto.
	AvailableBits qdisc.Rate `json:"available_bits_per_second"`

	Bits       qdisc.Rate `json:"bits_per_second"`
	Weight     int        `json:"weight"`
	BaseWeight int        `json:"base_weight"`
	Delay      Delay      `json:"delay_ms"`
	TotalDelay Delay      `json:"delay_since_start_ms"`

	OfferedPackets    uint64            `json:"offered_packets"`
	SentPackets       uint64            `json:"sent_packets"`
	SentBytes         uint64            `json:"sent_bytes"`
	BackgroundBytes   uint64            `json:"background_bytes"` // of SentBytes
	QueuedPackets     uint64            `json:"queued_packets"`
	QueuedBytes       uint64            `json:"queued_bytes"`
	InFlightPackets   uint64            `json:"in_flight_packets"`
	DuplicatedPackets uint64            `json:"duplicated_packets"`
	CorruptedPackets  uint64            `json:"corrupted_packets"`
	Drops             map[string]uint64 `json:"drops"`
	ECNMarks          uint64            `json:"ecn_marks"`
	Colours           map[string]uint64 `json:"colours"`
	Promotions        uint64            `json:"promotions"`
	Demotions         uint64            `json:"demotions"`
}

// Delay has percentiles of the time spent in a queue.
type Delay struct {
	P50 float64 `json:"p50"`
	P90 float64 `json:"p90"`
	P99 float64 `json:"p99"`
}

func delayOf(h qdisc.Histogram) Delay {
	at := func(share float64) float64 { return milliseconds(h.Quantile(share)) }
	return Delay{at(0.5), at(0.9), at(0.99)}
}

func byCause(drops *packet.Drops) map[string]uint64 {
	named := map[string]uint64{}
	for cause := range packet.NumCauses {
		if drops[cause] > 0 {
			named[cause.String()] = drops[cause]
		}
	}
	return named
}

// counters are the router's at one moment.
type counters struct {
	router.Stats
	accounts []nat.Account
}

func readCounters(r Backend) *counters { return &counters{r.Stats(), r.Accounts()} }

// Totals returns the status with the whole run as its window.
func Totals(r Backend) *Status { return statusOf(r, &counters{}, readCounters(r)) }

func statusOf(r Backend, before, now *counters) *Status {
	snapshot := r.Snapshot()
	report := r.Report()
	s := &Status{
		UptimeSeconds: now.Uptime.Seconds(), WindowSeconds: (now.Uptime - before.Uptime).Seconds(), Flows: now.Flows,
		ReceivedPackets: now.Received.Packets, SentPackets: now.Sent.Packets,
		CreatedPackets: now.Created, AbsorbedPackets: now.Absorbed, HeldPackets: now.Held, Drops: byCause(&now.Drops),
		Set: snapshot.Set, TakesToken: snapshot.Spec.Control.Token != "", Warnings: snapshot.Warnings, RemainingSeconds: map[string]float64{},
	}
	for key, at := range snapshot.UndoTimes {
		s.RemainingSeconds[key] = max(time.Until(at).Seconds(), 0)
	}
	for i, n := range now.Blocks {
		if n > 0 {
			s.Drops[(packet.NumCauses + packet.Cause(i)).String()] = n
		}
	}
	if snapshot.Spec.HasSchedules() {
		s.LocalTime = time.Now().Format("Mon 15:04 MST")
	}
	s.addSides(snapshot, now)
	s.addReport(snapshot, report)
	s.Hosts = hostsOf(before.accounts, now.accounts, s.WindowSeconds, &report.Status)
	for _, g := range r.Groups() {
		mode := "include"
		if g.Exclude {
			mode = "exclude"
		}
		s.Groups = append(s.Groups, Group{g.Address, snapshot.Sides[g.Side].Name, g.Members, mode, g.Sources})
	}
	s.Upload = directionOf(snapshot, packet.Upload, before, now)
	s.Download = directionOf(snapshot, packet.Download, before, now)
	return s
}

func (s *Status) addSides(snapshot *service.Snapshot, now *counters) {
	for i, side := range snapshot.Router.Sides {
		shown := Side{
			Name: snapshot.Sides[i].Name, WaitingFor: snapshot.Sides[i].WaitingFor, Address: side.Address, Address6: side.Address6,
			ReceivedPackets: now.Sides[i].Received.Packets, SentPackets: now.Sides[i].Sent.Packets,
		}
		if snapshot.Router.Splice != nil && i == len(snapshot.Sides)-1 {
			s.Host = &shown
		} else {
			s.Sides = append(s.Sides, shown)
		}
		if side.Kernel {
			s.Attach = snapshot.Spec.Sides[i].Mode.String()
		}
	}
}

func (s *Status) addReport(snapshot *service.Snapshot, report Report) {
	for _, finding := range report.Findings {
		s.Findings = append(s.Findings, finding.String())
	}
	for _, step := range report.Steps {
		s.Steps = append(s.Steps, Step{Number: step.Number, UptimeSeconds: step.Time.Sub(snapshot.Created).Seconds(), Change: step.Change})
	}
	if a := report.AutoRate; a != nil {
		s.AutoRate = &AutoRate{AddedMillis: milliseconds(a.Latency), ThresholdMillis: milliseconds(a.Threshold), OneWay: a.OneWay, Silent: a.Silent}
	}
	s.Line = lineOf(report.Line)
	s.Leases = leasesOf(report, snapshot)
	s.DroppedLogLines = report.DroppedLogLines
	s.KernelDrops = maps.Clone(report.KernelDrops)
	maps.DeleteFunc(s.KernelDrops, func(_ string, n uint64) bool { return n == 0 })
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func directionOf(snapshot *service.Snapshot, d packet.Direction, before, now *counters) Direction {
	spec := snapshot.Spec
	pipeline := &spec.Router.Pipelines[d]
	out := Direction{
		LimitBits: cmp.Or(now.Rates[d], pipeline.Line.Netem.Rate), LeastBits: spec.AutoRate.MinRates[d], Scheduler: spec.Directions[d].Scheduler, HostShare: pipeline.HostShare,
		Down: spec.Router.Down[d], DelayMillis: milliseconds(pipeline.Line.Delay), JitterMillis: milliseconds(pipeline.Line.Jitter), Loss: pipeline.Line.Loss,
		Settings: spec.DescribeLink(d), SingleFIFO: pipeline.OneClass,
	}
	if spec.IsRandom(d) {
		out.Seed = cmp.Or(spec.Directions[d].Seed, &snapshot.Seed)
	}
	if out.LeastBits > 0 {
		out.MostBits = pipeline.Shaper.Rate
	}
	seconds := (now.Uptime - before.Uptime).Seconds()
	out.LinkBits = qdisc.Rate(8 * float64(now.LinkBytes[d]-before.LinkBytes[d]) / seconds)
	for class := range packet.NumClasses {
		out.Classes = append(out.Classes, classOf(spec, d, class, &before.Pipelines[d][class], &now.Pipelines[d][class], seconds))
	}
	return out
}

func classOf(cfg *config.Spec, d packet.Direction, class packet.Class, before, now *qdisc.ClassStats, seconds float64) Class {
	spec := &cfg.Directions[d].Classes[class]
	c := Class{
		Class: class.String(), Markers: strings.Join(spec.Markers, ", "), Queue: spec.Queue, BaseWeight: spec.Weight,
		Contract: spec.Contract.String(), UserContract: spec.UserContract.String(),
		AvailableBits: now.Available,
		Bits:          qdisc.Rate(8 * float64(now.Sent.Bytes-before.Sent.Bytes) / seconds), Weight: now.Weight,
		Delay: delayOf(now.Waits.Since(&before.Waits)), TotalDelay: delayOf(now.Waits),
		OfferedPackets: now.Offered.Packets, SentPackets: now.Sent.Packets, SentBytes: now.Sent.Bytes,
		BackgroundBytes: now.Background.Bytes,
		QueuedPackets:   now.Queued, QueuedBytes: now.QueuedBytes, InFlightPackets: now.InFlight,
		DuplicatedPackets: now.Duplicated, CorruptedPackets: now.Corrupted, Drops: byCause(&now.Drops),
		ECNMarks: now.ECNMarks, Colours: map[string]uint64{}, Promotions: now.Promoted, Demotions: now.Demoted,
	}
	if spec.CanIsolate {
		c.Isolate = spec.Isolate.String()
	}
	if cfg.Router.Pipelines[d].OneClass && class == packet.BestEffort {
		c.Queue = "fifo"
		c.Isolate = qdisc.NoIsolation.String()
	}
	if now.RedundantAcks > 0 {
		c.Drops[packet.RedundantAck.String()] = now.RedundantAcks
	}
	for colour := range packet.NumColours {
		if class.IsAF() {
			c.Colours[colour.String()] = now.Colours[colour]
		}
	}
	return c
}

// pause reports false if the client has gone meanwhile.
func pause(request *http.Request, d time.Duration) bool {
	select {
	case <-request.Context().Done():
		return false
	case <-time.After(d):
		return true
	}
}

func statusHandler(r Backend) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		window, err := time.ParseDuration(request.URL.Query().Get("window"))
		if err != nil {
			window = time.Second
		}
		before := readCounters(r)
		if !pause(request, min(max(window, 100*time.Millisecond), 5*time.Second)) {
			http.Error(w, "the router has stopped", http.StatusServiceUnavailable)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(statusOf(r, before, readCounters(r))) // the client may have gone
	}
}
