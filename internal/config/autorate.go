package config

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// AutoRate says how the rates follow a line whose speed varies.
type AutoRate struct {
	// MinRates is 0 for a direction whose rate is fixed. MaxRates has the configured rates.
	MinRates, MaxRates Rates
	Reflectors         []netip.Addr
	// Threshold is the latency under load that lowers a rate, or 0 to go by the line's jitter.
	Threshold time.Duration
}

// On reports whether any rate moves.
func (a AutoRate) On() bool { return a.MinRates != Rates{} }

// MaxReflectors bounds the time that it takes to ping them all.
const MaxReflectors = 8

// ParseReflector parses the address of one.
func ParseReflector(text string) (netip.Addr, error) {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Is6() {
		return ipv6.parseNodeAddress(text)
	}
	return ipv4.parseNodeAddress(text)
}

func readAutoRate(root *table, directions [packet.NumDirections]*table, pipelines *[packet.NumDirections]qdisc.Config) (a AutoRate, warnings []string) {
	t := root.table("auto_rate")
	a.Reflectors = list(t, "reflectors", ParseReflector)
	slices.SortFunc(a.Reflectors, netip.Addr.Compare)
	a.Reflectors = slices.Compact(a.Reflectors)
	if len(a.Reflectors) > MaxReflectors {
		t.errorf("reflectors", "there are %d, and at most %d can be", len(a.Reflectors), MaxReflectors)
	}
	for d, direction := range directions {
		minRate, given := optional(direction, "min_rate", parseRate)
		maxRate := pipelines[d].Shaper.Rate
		a.MaxRates[d] = maxRate
		switch {
		case !given:
		case direction.depth("rate") < direction.depth("min_rate") && maxRate <= minRate: // a higher layer has fixed the rate
			warnings = append(warnings, fmt.Sprintf("%v.min_rate has no effect while the rate is not above it", packet.Direction(d)))
		case maxRate <= minRate:
			direction.errorf("min_rate", "needs a rate above it, as the maximum")
		case len(a.Reflectors) == 0:
			direction.errorf("min_rate", `needs hosts to ping: add a table [auto_rate] with a line such as reflectors = ["198.51.100.2"]`)
		default:
			a.MinRates[d] = minRate
		}
	}
	a.Threshold, _ = optional(t, "threshold", parseDuration)
	if t.has("threshold") && !directions[packet.Upload].has("min_rate") && !directions[packet.Download].has("min_rate") {
		t.errorf("threshold", "has no effect without a min_rate: give [upload] or [download] one")
	}
	return a, warnings
}

// rateStep is the factor between two rates for which thresholds and contracts are worked out.
const rateStep = 1.5

// classesAtRate has the thresholds and contracts for the rates around one of the steps.
type classesAtRate struct {
	// below is the rate under which these fit better than those of the step above.
	below   qdisc.Rate
	classes [packet.NumClasses]qdisc.ClassConfig
}

// readLowerRates works the classes out for the whole range of auto rate in advance. A moving rate
// then reads no layer, and a key that does not fit a low rate is found by `qrouter check`.
func (c *Spec) readLowerRates(layers []Layer, d packet.Direction, l link) {
	minRate := c.AutoRate.MinRates[d]
	if minRate == 0 {
		return
	}
	for {
		below := qdisc.Rate(float64(l.rate) / math.Sqrt(rateStep))
		if below <= minRate {
			return
		}
		l.rate = max(qdisc.Rate(float64(l.rate)/rateStep), minRate)

		root := newDocument(layers...)
		root.doc.keysChecked = true
		t := directionTable(root, d)
		pipeline := c.Router.Pipelines[d]
		readClasses(t, root, l, &pipeline, &Direction{})
		readBuffer(t, root, l, true, &pipeline)
		if err := root.doc.finish(); err != nil {
			first, _, _ := strings.Cut(err.Error(), "\n")
			c.Warnings = append(c.Warnings, fmt.Sprintf("the %v's queues will not follow auto rate below %v, because of %s", d, below/qdisc.Kbit*qdisc.Kbit, first))
			return
		}
		c.Directions[d].lowerRates = append(c.Directions[d].lowerRates, classesAtRate{below, pipeline.Classes})
	}
}
