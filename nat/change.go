package nat

import (
	"math"
	"reflect"
	"time"
)

// flowsPerStep is how many flows one call may visit while a change is being worked off: some 30 µs.
const flowsPerStep = 64

// pendingWork is the work for each flow that a change has left.
type pendingWork struct {
	// expiring is set while a shorter timeout may have more flows to end than one call should.
	expiring bool
	// uncontacted is the highest entry whose contact the filter may lack.
	uncontacted ref
}

// Reconfigure changes the settings, and keeps the flows.
func (t *Table) Reconfigure(cfg Config, now time.Duration) {
	for t.Change(cfg, now); t.Settle(now); {
		continue
	}
}

// Change is Reconfigure in a time that does not depend on the number of flows, unless it
// turns translation on or off. The new settings hold at once; Settle has to follow.
func (t *Table) Change(cfg Config, now time.Duration) {
	was := t.cfg
	cfg = cfg.WithDefaults()
	if was.Address.IsValid() != cfg.Address.IsValid() || !reflect.DeepEqual(was.Host, cfg.Host) {
		t.rebuild(cfg, now)
		return
	}
	t.cfg, t.usage.limits, t.aliases = cfg, cfg.Limits, newAliases(cfg.Aliases)
	t.flows.makeRoomFor(cfg.Limits.Flows)
	t.mappings.behaviour = cfg.Mapping
	if cfg.Ports != was.Ports || !reflect.DeepEqual(cfg.Forwards, was.Forwards) {
		t.mappings.reassign(cfg.Ports, cfg.Forwards)
	}
	if cfg.Timeouts != was.Timeouts {
		t.timers.set(cfg.Timeouts)
		t.pending.expiring = true
	}
	if cfg.Filtering == AddressDependent && was.Filtering != AddressDependent {
		t.pending.uncontacted = t.flows.used
	}
}

// Settle does a little of what a Change has left, and reports whether there is more.
func (t *Table) Settle(now time.Duration) (more bool) {
	b := &t.pending
	if !b.expiring && b.uncontacted == 0 && t.flows.former == nil {
		return false
	}
	t.expire(now)
	t.flows.rehash(4 * flowsPerStep)
	for end := b.uncontacted - min(b.uncontacted, flowsPerStep); b.uncontacted > end; b.uncontacted-- {
		e := t.flows.at(b.uncontacted)
		if e.timer != noTimer && e.hasSent() {
			t.noteContact(e)
		}
	}
	return true
}

func (t *Table) rebuild(cfg Config, now time.Duration) {
	records, _ := t.List(new(Cursor), make([]Record, t.flows.used), now)
	for e := t.timers.expired(math.MaxInt64); e != nil; e = t.timers.expired(math.MaxInt64) {
		t.close(e)
	}
	t.init(cfg, t.mappings.rand)
	t.Restore(records, now)
}
