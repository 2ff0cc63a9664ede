package record

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/packet"
	"qrouter/router"
)

// Node records one router, or a host's own link. It is a service.Service.
type Node struct {
	recorder *Recorder
	name     string
	router   *router.Router
	names    func() service.Names

	before, now router.Sample
	flows       *flowMeter
	config      config.Keys
}

// Node returns nil on nil. names returns those of the LAN's hosts.
func (r *Recorder) Node(name string, of *router.Router, names func() service.Names) *Node {
	if r == nil {
		return nil
	}
	return &Node{recorder: r, name: name, router: of, names: names}
}

// Start implements service.Starter, so that the first packet is in the record.
func (n *Node) Start(_ context.Context, host service.Host) error {
	snapshot := host.Snapshot()
	n.config = snapshot.Spec.Values()
	n.recorder.Add(Event{Kind: "config", Node: n.name, Seed: fmt.Sprint(*cmp.Or(snapshot.Spec.Directions[packet.Upload].Seed, &snapshot.Seed)), Config: n.config})
	n.router.Sample(&n.before)
	n.flows = newFlowMeter(n.router, func(host netip.Addr) string { return cmp.Or(n.names()[host], host.String()) })
	return nil
}

// Run implements service.Service.
func (n *Node) Run(ctx context.Context, host service.Host) error {
	ticker := time.NewTicker(n.recorder.interval)
	defer ticker.Stop()
	for changes := host.Watch(); ; {
		select {
		case <-ticker.C:
			n.sample(false)
		case snapshot := <-changes:
			n.noteConfig(snapshot.Spec.Values())
		case <-ctx.Done():
			n.sample(true)
			n.noteConfig(host.Snapshot().Spec.Values())
			return nil
		}
	}
}

func (n *Node) sample(isLast bool) {
	n.router.Sample(&n.now)
	at := time.Now()
	p := period{node: n.name, end: n.recorder.seconds(at), length: n.now.Uptime - n.before.Uptime}
	n.recorder.samples.append(sampleLines(p, &n.before, &n.now))
	n.before, n.now = n.now, n.before
	if isLast || n.flows.isDue(at) {
		n.recorder.flows.append(n.flows.lines(p, at))
	}
}

// noteConfig records the values that have changed, derived ones too.
func (n *Node) noteConfig(now config.Keys) {
	if changed := changesOf(n.config, now); len(changed) > 0 {
		n.recorder.Add(Event{Kind: "config", Node: n.name, Config: changed})
	}
	n.config = now
}

// changesOf has "" for a key that has gone.
func changesOf(before, now config.Keys) config.Keys {
	changed := config.Keys{}
	for key := range before {
		changed[key] = ""
	}
	maps.Copy(changed, now)
	maps.DeleteFunc(changed, func(key, value string) bool { return before[key] == value })
	return changed
}

// Add records an event of this node's. It does nothing on nil.
func (n *Node) Add(kind, text string) {
	if n != nil {
		n.recorder.Add(Event{Kind: kind, Node: n.name, Text: text})
	}
}

// NoteChange records the steps and the changes of what is set between two snapshots, at the moment when they take effect.
func (n *Node) NoteChange(before, now *service.Snapshot) {
	if n == nil {
		return
	}
	if now.Position != before.Position || now.Steps != before.Steps {
		steps := now.Spec.Scenario.Steps[:now.Steps]
		if repeat := now.Spec.Scenario.Repeat; now.Steps >= before.Steps && (repeat == 0 || now.Position/repeat == before.Position/repeat) {
			steps = steps[before.Steps:]
		} else {
			n.Add("step", "the scenario starts again")
		}
		for _, step := range steps {
			n.Add("step", step.String())
		}
	}
	changed := changesOf(before.Set, now.Set)
	words := map[string][]string{}
	for _, key := range slices.Sorted(maps.Keys(changed)) {
		kind, word := "set", key+"="+changed[key]
		if strings.HasPrefix(key, "rule.") {
			kind = "rule"
		}
		if _, stays := now.Set[key]; !stays {
			word = "unset " + key
		}
		words[kind] = append(words[kind], word)
	}
	for _, kind := range slices.Sorted(maps.Keys(words)) {
		n.Add(kind, strings.Join(words[kind], ", "))
	}
}
