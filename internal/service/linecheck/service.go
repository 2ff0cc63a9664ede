// Package linecheck measures the latency beyond the WAN, idle and under load, and says whether the queue forms in the
// router or in the modem. It takes the RTTs of the users' own flows, and pings only reflectors that the config names.
package linecheck

import (
	"context"
	"fmt"
	"slices"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

const (
	// idlePingPeriod lies between two pings to a reflector while no traffic passes. With traffic it is a second.
	idlePingPeriod = time.Minute
	// maxSilence is for how many seconds of uploads no packet may come from the WAN.
	maxSilence = 10
)

// Second is what the line has done in about a second, up to now.
type Second struct {
	Length time.Duration
	// Bytes are IP bytes, and Drops the packets that the link's queues have dropped.
	Bytes, Drops service.Bytes
	// RTT is 0 if it was not measured. AddedLatency is the part of it above the idle RTT.
	RTT, AddedLatency time.Duration
}

// Service looks at the router once a second while traffic passes.
type Service struct {
	router  *router.Router
	traffic <-chan struct{}
	record  func(Second)

	judge judge
	stats router.Stats
	spare nat.RemoteRTTs
	// spec is that of the last second.
	spec *config.Spec
	// silence counts the seconds with uploads since the last packet from the WAN.
	silence int
	prober  *router.Prober // nil unless reflectors are pinged
	// warning is the finding in force. It is kept while the suggestion is about the same, since each new one is logged.
	warning  service.Line
	wasMixed bool
}

// New returns the service. traffic signals that packets have arrived, and record gets each second in which some did.
func New(r *router.Router, traffic <-chan struct{}, record func(Second)) *Service {
	return &Service{router: r, traffic: traffic, record: record, judge: judge{remotes: remotes{}}, spare: make(nat.RemoteRTTs, nat.MaxRemoteRTTs)}
}

// Start has the first packets measured, which show the RTT before any queue.
func (s *Service) Start(_ context.Context, host service.Host) error {
	s.router.SwapRemoteRTTs(make(nat.RemoteRTTs, nat.MaxRemoteRTTs))
	s.spec = host.Snapshot().Spec
	s.report(host)
	return nil
}

// Run implements service.Service.
func (s *Service) Run(ctx context.Context, host service.Host) error {
	defer s.closeProber()
	changes := host.Watch()
	for {
		s.ping()
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(untilSecondEnds()):
		}
		if !s.measure(host) {
			s.awaitTraffic(ctx, changes)
		}
	}
}

// untilSecondEnds goes by the wall clock, so that each of its seconds gets one record. It is at least half a second.
func untilSecondEnds() time.Duration {
	now := time.Now()
	return now.Add(time.Second).Round(time.Second).Sub(now)
}

// awaitTraffic keeps an idle router from costing processor time.
func (s *Service) awaitTraffic(ctx context.Context, changes <-chan *service.Snapshot) {
	var pingDue <-chan time.Time
	if s.prober != nil {
		pingDue = time.After(idlePingPeriod)
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.traffic:
			// The answers to the pings, and packets that are not forwarded, are no reason to ping again.
			if stats := s.router.Stats(); stats.LinkBytes == s.stats.LinkBytes {
				continue
			}
		case <-changes:
		case <-pingDue:
		}
		s.stats.Uptime = s.router.Stats().Uptime
		return
	}
}

// ping leaves the reflectors to auto rate while that is on, since the answers to its pings count too.
func (s *Service) ping() {
	if len(s.spec.AutoRate.Reflectors) == 0 || s.spec.AutoRate.On() {
		s.closeProber()
		return
	}
	if s.prober == nil {
		s.prober = s.router.NewProber()
	}
	for _, reflector := range s.spec.AutoRate.Reflectors {
		s.prober.Probe(reflector)
	}
}

func (s *Service) closeProber() {
	if s.prober != nil {
		s.prober.Close()
		s.prober = nil
	}
}

// measure reports whether any packet has crossed the link since the last time.
func (s *Service) measure(host service.Host) (hadTraffic bool) {
	before := s.stats
	s.stats = s.router.Stats()
	clear(s.spare)
	s.spare = s.router.SwapRemoteRTTs(s.spare)
	now := time.Now()
	second := Second{Length: s.stats.Uptime - before.Uptime}

	spec := host.Snapshot().Spec
	var loads [packet.NumDirections]load
	for d := range packet.NumDirections {
		l := loadOf(&before, &s.stats, d)
		second.Bytes[d] = l.sent.Bytes
		second.Drops[d] = l.drops
		hadTraffic = hadTraffic || l.sent.Packets > 0

		if outdatesConclusions(s.spec, spec, d) {
			s.judge.directions[d] = direction{}
		}
		if isJudged(spec, d, l) {
			loads[d] = l
		}
	}
	s.spec = spec
	latency := s.judge.observe(now, loads, s.spare)
	if len(s.spare) > 0 {
		second.RTT = latency.baseline + latency.added
		second.AddedLatency = latency.added
	}
	if hadTraffic || second.RTT > 0 {
		s.record(second)
	}
	if s.stats.Sides[0].Received != sideOf(&before).Received {
		s.silence = 0
	} else if second.Bytes[packet.Upload] > 0 {
		s.silence++
	}
	s.report(host)
	return hadTraffic
}

func outdatesConclusions(before, now *config.Spec, d packet.Direction) bool {
	was, is := &before.Router.Pipelines[d].Shaper, &now.Router.Pipelines[d].Shaper
	return is.Rate != was.Rate || is.Overhead != was.Overhead || is.Framing != was.Framing ||
		now.AutoRate.MinRates[d] != before.AutoRate.MinRates[d] || !slices.Equal(now.AutoRate.Reflectors, before.AutoRate.Reflectors)
}

// sideOf returns the WAN's counters, which the zero Stats lacks.
func sideOf(stats *router.Stats) router.SideStats {
	if len(stats.Sides) == 0 {
		return router.SideStats{}
	}
	return stats.Sides[0]
}

// isJudged is false while `qrouter tune` has lifted the rate, and for the rate of a trace.
func isJudged(spec *config.Spec, d packet.Direction, l load) bool {
	shaper := &spec.Router.Pipelines[d].Shaper
	return shaper.Trace == nil && l.limit <= shaper.Rate
}

func (s *Service) report(host service.Host) {
	snapshot := host.Snapshot()
	s.leaveToAutoRate()
	line := s.judge.verdict(s.spec)
	if line.HasBufferbloat() && isAboutTheSame(line.SuggestedRates, s.warning.SuggestedRates) && s.judge.isMixed() == s.wasMixed {
		line = s.warning
	}
	s.warning = line
	s.wasMixed = s.judge.isMixed()
	// In a lab or under exec, an unshaped link before a slow one is meant to be so.
	if line.HasBufferbloat() && (s.spec.IsGateway() || s.stats.Rates != config.Rates{}) {
		host.SetFindings("line", service.Finding{
			Topic: "line",
			Text:  fmt.Sprintf("%s: latency rises by %s under load", bufferbloatText, inMillis(line.AddedLatency)),
			Fix:   s.judge.advice(line.SuggestedRates, s.spec),
		})
	} else {
		host.SetFindings("line")
	}
	switch wan := snapshot.Sides[0]; {
	case wan.WaitingFor != "":
		line.State = service.LineBad
		line.Verdict = fmt.Sprintf("The line is down: %s is waiting for %s.", wan.Name, wan.WaitingFor)
	case s.silence >= maxSilence:
		line.State = service.LineUncertain
		line.Verdict = "The line may be down: packets leave by the WAN, and none comes back."
	}
	host.Report(func(status *service.Status) { status.Line = line })
}

// leaveToAutoRate drops the conclusion that a rate is too high, if auto rate can still lower it far enough.
func (s *Service) leaveToAutoRate() {
	for d := range packet.NumDirections {
		settled := &s.judge.directions[d].settled
		if minRate := s.spec.AutoRate.MinRates[d]; minRate != 0 && settled.kind == bufferbloat && minRate < suggestedRate(*settled, d) {
			*settled = conclusion{}
		}
	}
}

func isAboutTheSame(a, b config.Rates) bool {
	for d := range a {
		if 10*a[d] < 9*b[d] || 10*b[d] < 9*a[d] {
			return false
		}
	}
	return true
}
