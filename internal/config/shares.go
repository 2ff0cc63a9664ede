package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"qrouter/classify"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/queue"
	"qrouter/router"
)

// maxShares bounds the search that each packet makes.
const maxShares = 64

// share is a [[share]]. A weight or a rate of 0 is none.
type share struct {
	networks []netip.Prefix
	devices  []classify.Device
	schedule schedule
	weight   float64
	rates    Rates
}

// readShares comes after the classes.
func (c *Spec) readShares(root *table, directions [packet.NumDirections]*table) {
	tables := root.tables("share")
	if len(tables) > maxShares {
		root.errorf("share", "there are %d, and at most %d can be: join some into networks", len(tables), maxShares)
	}
	for _, t := range tables {
		var s share
		s.networks, s.devices = splitHosts(list(t, "lan", c.devices.parseHost))
		if len(s.networks)+len(s.devices) == 0 {
			t.errorf("lan", `is missing: add a line such as lan = "192.168.2.0/24"`)
		}
		s.schedule = readSchedule(t)
		s.weight, _ = optional(t, "weight", parseWeight)
		if s.weight != 0 {
			checkShareWeight(t, directions, &c.Router.Pipelines)
		}
		for d := range packet.NumDirections {
			s.rates[d], _ = optional(t, d.String(), parseRate)
		}
		if !slices.ContainsFunc([]string{"weight", "upload", "download"}, t.has) {
			t.errorf("weight", `is missing, so the share does nothing: add a line such as weight = 0.5 or download = "10mbit"`)
		}
		c.shares = append(c.shares, s)
	}
	c.setShares(&c.Router, Facts{})
}

// setShares replaces the weights and the rate limits of hosts by those that hold.
func (c *Spec) setShares(cfg *router.Config, facts Facts) {
	var weights qdisc.Shares
	cfg.Ceilings = nil
	for _, s := range c.shares {
		if !s.schedule.holdsAt(facts.Now) {
			continue
		}
		hosts := qdisc.Share{Networks: slices.Clone(s.networks), Weight: s.weight}
		for _, device := range c.locateAll(s.devices, facts) {
			hosts.Networks = append(hosts.Networks, device.Networks...)
			hosts.MACs = append(hosts.MACs, device.MACs...)
		}
		if s.weight != 0 {
			weights = append(weights, hosts)
		}
		for d := range packet.NumDirections {
			if rate := s.rates[d]; rate != 0 {
				cfg.Ceilings = append(cfg.Ceilings, router.HostRateLimit{Networks: hosts.Networks, MACs: hosts.MACs, Direction: d, Rate: rate, Queue: rateLimitQueue(rate)})
			}
		}
	}
	for d := range cfg.Pipelines {
		cfg.Pipelines[d].Shares = weights
	}
}

// checkShareWeight finds the classes in which a share's weight does nothing.
func checkShareWeight(t *table, directions [packet.NumDirections]*table, pipelines *[packet.NumDirections]qdisc.Config) {
	if !slices.ContainsFunc(pipelines[:], func(p qdisc.Config) bool { return isolates(p, qdisc.ByHosts) }) {
		if slices.ContainsFunc(directions[:], func(direction *table) bool { return isBelowLift(t, "weight", direction) }) {
			t.warnUnless(false, "weight", whileUnshaped)
		} else {
			t.errorf("weight", `has no effect without a rate, and a class with isolate = "hosts", which a link with a buffer lacks: remove it, or give those`)
		}
		return
	}
	var unweighted []string
	for d := range packet.NumDirections {
		for class := range packet.NumClasses {
			// Best effort has all unmarked traffic. Another class with a plain queue is no surprise.
			isolation := pipelines[d].Classes[class].Isolate
			if pipelines[d].Shaper.Shaped() && (isolation == qdisc.ByFlows || class == packet.BestEffort && isolation != qdisc.ByHosts) {
				unweighted = append(unweighted, fmt.Sprintf("%v.class.%v", d, class))
			}
		}
	}
	t.warnUnless(len(unweighted) == 0, "weight", "in "+strings.Join(unweighted, " and ")+`: a weight needs isolate = "hosts"`)
}

// isolates reports whether a direction has a queue, that isolates by one of those kinds.
func isolates(p qdisc.Config, kinds ...qdisc.Isolation) bool {
	return p.Shaper.Shaped() && !p.OneClass && slices.ContainsFunc(p.Classes[:], func(c qdisc.ClassConfig) bool { return slices.Contains(kinds, c.Isolate) })
}

func parseWeight(text string) (float64, error) {
	weight, err := strconv.ParseFloat(text, 64)
	if err != nil || !(0.01 <= weight && weight <= 100) {
		return 0, fmt.Errorf("%q is not a number from 0.01 to 100; any other host has 1", text)
	}
	return weight, nil
}

func rateLimitQueue(rate qdisc.Rate) qdisc.QueueConfig {
	target := max(5*time.Millisecond, rate.Time(3*defaultMTU/2))
	packets := min(max(int(rate.Bytes(100*time.Millisecond))/defaultMTU, 256), 1<<14)
	return queue.FQCoDel{Limit: queue.Limit{Packets: packets}, Target: target, Interval: 95*time.Millisecond + target, ECN: true}
}

// readAckFilter comes after the classes. Under [link] the key may be meant for the other direction.
func readAckFilter(t *table, cfg *qdisc.Config, mayBeForOther bool) {
	cfg.AckFilter = get(t, "ack_filter", parseBool, false)
	t.warnUnless(cfg.Shaper.Shaped() || !cfg.AckFilter, "ack_filter", whileUnshaped)
	if isBelowLift(t, "ack_filter", t) {
		cfg.AckFilter = false
	}
	if cfg.AckFilter && !isolates(*cfg, qdisc.ByHosts, qdisc.ByFlows) && (cfg.Shaper.Shaped() || !mayBeForOther) {
		t.errorf("ack_filter", "has no effect without a rate, and a class that isolates hosts or flows: remove it, or give those")
	}
}
