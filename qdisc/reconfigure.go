package qdisc

import (
	"slices"
	"time"

	"qrouter/packet"
)

// A queue, marker or scheduler that implements one of these interfaces keeps its
// state when the pipeline is reconfigured. Any other is replaced by a new one.
//
// Reconfigure reports false, and changes nothing, if the state would mean
// nothing under the new settings, above all if they are another algorithm's.
type (
	// A ReconfigurableQueue keeps its packets in their order. Those that no longer
	// fit its limit go to the Recorder. A queue that holds GSO packets must split
	// them, since the link may now be too slow for them, or lossy.
	ReconfigurableQueue interface {
		Reconfigure(cfg QueueConfig, env Env, now time.Duration) bool
	}
	// A ReconfigurableMarker keeps its tokens and its measured rates.
	ReconfigurableMarker interface {
		Reconfigure(cfg MarkerConfig, env Env) bool
	}
	// A ReconfigurableScheduler keeps its deficits and the weights it has adapted.
	ReconfigurableScheduler interface {
		Reconfigure(cfg SchedulerConfig, now time.Duration) bool
	}
)

// Reconfigure changes the settings while packets are on their way.
//
// A queue, marker or scheduler that is still of the same kind takes the new
// parameters and keeps its state. A queue that is replaced hands its packets to
// its successor. Packets on the line arrive as planned and do not hold later
// ones up. The counters continue. A new trace begins now.
func (pl *Pipeline) Reconfigure(cfg Config, now time.Duration) {
	pl.serve(now)
	pl.scheduler.Advance(&pl.queues, now)
	pl.pacer.reconfigure(cfg.Shaper, now)
	pl.configure(cfg, now)
}

// On a fast link the DRR quantum covers several packets, which can then leave in one write.
const (
	quantumTime = 120 * time.Microsecond
	maxQuantum  = 32 << 10
)

// configure applies everything but cfg.Shaper, which the pacer has already.
func (pl *Pipeline) configure(cfg Config, now time.Duration) {
	cfg = cfg.withDefaults()
	pl.oneClass = cfg.OneClass
	pl.line = cfg.Line
	pl.perfectLine = cfg.Line.IsPerfect()
	pl.randomLine = cfg.Line.IsRandom()
	pl.emulator.useSlot(&pl.line, now)
	pl.configureScheduler(cfg.Scheduler, now)
	pl.listeners = nil
	for class := range packet.NumClasses {
		pl.configureClass(class, &cfg, now)
	}
	pl.configureBackground(&cfg, now)
	pl.hostShare.configure(cfg.HostShare, &pl.queues)
}

func (pl *Pipeline) configureScheduler(cfg SchedulerConfig, now time.Duration) {
	// The running scheduler may have moved weight between classes, so only a new one tells the configured weights.
	fresh := cfg.NewScheduler()
	pl.usage.configure(fresh, pl.pacer.MeanRate())
	running, ok := pl.scheduler.(ReconfigurableScheduler)
	if !ok || !running.Reconfigure(cfg, now) {
		pl.scheduler = fresh
	}
}

func (pl *Pipeline) envOf(class packet.Class, cfg *Config) Env {
	return Env{
		Rand:     pl.rand,
		Flows:    pl.flows(class),
		Recorder: &pl.counters,
		Capacity: capacity{pl, class},
		Isolate:  cfg.Classes[class].Isolate,
		FlowAQM:  cfg.Classes[class].FlowAQM,
		Shares:   &cfg.Shares,
		Quantum:  int(min(cfg.Shaper.Rate.Bytes(quantumTime), maxQuantum)),
	}
}

func (pl *Pipeline) configureClass(class packet.Class, cfg *Config, now time.Duration) {
	classCfg := cfg.Classes[class]
	env := pl.envOf(class, cfg)
	pl.markers[class] = configureMarkers(pl.markers[class], classCfg.Markers, env)
	queue := configureQueue(pl.queues[class], classCfg.Queue, env, now)
	pl.queues[class] = queue

	// Markers and an impaired line treat each segment differently, so they need GSO packets split.
	treatsSegmentsAlike := len(classCfg.Markers) == 0 && pl.perfectLine && !cfg.OneClass
	pl.gsoBytes[class] = 0
	if gso, ok := queue.(GSOQueue); ok && gso.HoldsPieces() && treatsSegmentsAlike {
		pl.gsoBytes[class] = gsoBytesAt(cfg.Shaper)
	}
	pl.ackFilters[class] = nil
	if cfg.AckFilter {
		pl.ackFilters[class], _ = queue.(AckFilter)
	}
	if listener, ok := queue.(Listener); ok {
		pl.listeners = append(pl.listeners, listener)
	}
}

// configureMarkers matches markers by kind and not by position, so that adding one to a chain leaves the others their state.
func configureMarkers(running []Marker, configs []MarkerConfig, env Env) []Marker {
	var markers []Marker
	for _, cfg := range configs {
		i := slices.IndexFunc(running, func(m Marker) bool {
			marker, ok := m.(ReconfigurableMarker)
			return ok && marker.Reconfigure(cfg, env)
		})
		if i < 0 {
			markers = append(markers, cfg.NewMarker(env))
			continue
		}
		markers = append(markers, running[i])
		running = slices.Delete(running, i, i+1)
	}
	return markers
}

// configureQueue returns the running queue with the new settings, or else a new queue with its packets. running may be nil.
func configureQueue(running Queue, cfg QueueConfig, env Env, now time.Duration) Queue {
	if queue, ok := running.(ReconfigurableQueue); ok && queue.Reconfigure(cfg, env, now) {
		return running
	}
	fresh := cfg.NewQueue(env)
	if running == nil {
		return fresh
	}
	for p := running.Dequeue(now); p != nil; p = running.Dequeue(now) {
		p.EachSegment(func(segment *packet.Packet) { fresh.Enqueue(segment, now) })
	}
	return fresh
}
