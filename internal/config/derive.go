package config

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

// Rates has one for each direction.
type Rates = [packet.NumDirections]qdisc.Rate

// Facts are what the services find out while the router runs. The zero value changes nothing.
// Their slices and maps are replaced, and never changed in place.
type Facts struct {
	// Seed, unless 0, is for the directions that are given none.
	Seed Seed
	// Rates are auto rate's choice. 0 stands for the configured rate.
	Rates Rates
	// Trials has the directions whose rate auto rate has lowered only to see whether the latency falls.
	Trials [packet.NumDirections]bool
	// Unshaped lifts both rates, for a speed test.
	Unshaped bool
	// Forwards and Pinholes are the ports that LAN hosts have opened.
	Forwards []nat.Forward
	Pinholes []nat.Pinhole
	// Leased and Neighbours are what the lease file and the neighbour cache say.
	Leased, Neighbours Assignments
	// Unanswered has when each IPv4 address that is not in the cache last failed to resolve, or left it.
	Unanswered map[netip.Addr]time.Time
	// NameOwners has the device of each of Spec.LeasedNames that has one.
	NameOwners map[string]MAC
	// LANs is nil for those of the Spec, which lacks the networks of real interfaces.
	LANs LANNetworks
	// Now is the local time, for schedules. At the zero time they all hold.
	Now time.Time
}

// OpenSamePorts reports whether LAN hosts have opened the same ports in two sets of facts.
func (f Facts) OpenSamePorts(other Facts) bool {
	return reflect.DeepEqual(f.Forwards, other.Forwards) && reflect.DeepEqual(f.Pinholes, other.Pinholes)
}

// Derive returns the router's configuration. It is a pure function, and cannot fail:
// all that could was checked when the Spec was read.
//
// The shapers keep their configured rates. ShaperRates has those of the moment, which
// change too often to reconfigure the router each time.
func Derive(spec *Spec, facts Facts) router.Config {
	cfg := spec.Router
	cfg.Rules = spec.rulesWith(facts)
	spec.setShares(&cfg, facts)
	// The first match wins, so no lease can take a port from the config.
	cfg.NAT.Forwards = slices.Concat(spec.forwardsWith(facts), facts.Forwards)
	cfg.NAT.Pinholes = slices.Concat(cfg.NAT.Pinholes, spec.devicePinholesWith(facts), facts.Pinholes)
	for d := range packet.NumDirections {
		if cfg.Pipelines[d].Line.Seed == 0 && facts.Seed != 0 {
			cfg.Pipelines[d].Line.Seed = facts.Seed.forLine(d)
		}
	}
	for d, rate := range spec.autoRates(facts) {
		if facts.Trials[d] && rate != 0 {
			holdForTrial(&cfg.Pipelines[d])
			continue
		}
		for _, lower := range spec.Directions[d].lowerRates {
			if rate != 0 && rate < lower.below {
				cfg.Pipelines[d].Classes = lower.classes
			}
		}
	}
	return cfg
}

// trialTarget is longer than any flow has to wait in a trial.
const trialTarget = time.Second

// holdForTrial has the queues keep what the lower rate holds back, in the room that they have at the full
// rate. On a fast and long path, TCP would take many seconds to recover from a needless drop.
func holdForTrial(pipeline *qdisc.Config) {
	for class := range pipeline.Classes {
		if aqm := &pipeline.Classes[class].FlowAQM; aqm.Target > 0 {
			aqm.Target = max(aqm.Target, trialTarget)
		}
	}
}

// liftedRate is far above any line's. The queues stay in place under it.
const liftedRate = 100 * qdisc.Gbit

// ShaperRates returns the rates that replace the configured ones now, or 0 where none does.
func ShaperRates(spec *Spec, facts Facts) Rates {
	if facts.Unshaped {
		return Rates{liftedRate, liftedRate}
	}
	return spec.autoRates(facts)
}

// autoRates holds auto rate to the Spec's bounds, which may be newer than its last choice.
func (c *Spec) autoRates(facts Facts) (rates Rates) {
	for d, rate := range facts.Rates {
		if rate != 0 && c.AutoRate.MinRates[d] != 0 {
			rates[d] = min(max(rate, c.AutoRate.MinRates[d]), c.AutoRate.MaxRates[d])
		}
	}
	return rates
}
