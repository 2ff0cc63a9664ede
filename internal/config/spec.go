// Package config reads layers of settings into a typed Spec, and derives a router's
// configuration from that. A layer is a TOML file, flags, a scenario's steps or what
// `qrouter set` has set. A profile is a layer just below the table that names it.
//
// Each setting is read by one call that names its key, its type and its default.
// That call also makes the key known, for the check on unknown keys, and records
// the value in force, for printing.
//
// It may import the core, and nothing that touches the machine but to read a file.
package config

import (
	"net/netip"
	"slices"
	"time"

	"qrouter/classify"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

// Spec is a valid configuration, with all defaults filled in. It is never changed.
type Spec struct {
	// Router is the router's configuration before any Facts are known. See Derive.
	Router router.Config
	// Sides has one entry for each of Router.Sides.
	Sides []Side
	// Directions names the algorithms of Router.Pipelines.
	Directions [packet.NumDirections]Direction
	// RuleSettings has the keys of each of Router.Rules, for display.
	RuleSettings []Settings
	// NextHops has the routes that name an address. Only a lab's Ethernet needs them.
	NextHops map[netip.Prefix]netip.Addr
	// Attach is the key wan.attach. A gateway's sides have the mode Routes until AttachedBy is called.
	Attach      Attach
	Control     Control
	State       State
	Scenario    Scenario
	AutoRate    AutoRate
	PortMapping PortMapping
	// KeepsHistory is the key history.enabled.
	KeepsHistory bool
	// Identify is the key hosts.identify.
	Identify Identify
	// LeaseFile is dnsmasq's, or empty.
	LeaseFile string
	Devices   []PinnedDevice
	// ContainerGateways are addresses that the router adds to its LANs.
	ContainerGateways []netip.Addr
	// Unplugged says of each interface of a lab's host whether its cable is pulled.
	Unplugged []bool
	// Warnings name the keys that have no effect, or less than they ask for. WarningsOn adds those about rules.
	Warnings []string

	// wantsMulticast is the key multicast.enabled, which Router does not have on a gateway.
	wantsMulticast bool
	ruleOrigins    []ruleOrigin
	// ruleProblems says of some rules why they do not do what they say, by their index.
	ruleProblems map[int]string
	// These are what Derive completes: the keys that name devices or have a schedule. forwardDevices goes by the
	// index of the forward.
	devices        *deviceNames
	variableRules  []variableRule
	shares         []share
	forwardDevices map[int]string
	devicePinholes []devicePinhole

	inputs   inputs
	sections []*section
}

// ruleOrigin is a rule as it was written.
type ruleOrigin struct {
	layer  *Layer
	path   path
	values tree
}

// Direction describes one pipeline in the terms of the config file.
type Direction struct {
	// Trace is the name of the file that gives the rate, or empty.
	Trace string
	// Buffer is the size of the one FIFO that replaces all classes, if the pipeline has OneClass.
	Buffer Size
	// Seed is nil unless it is given.
	Seed      *Seed
	Scheduler string
	Classes   [packet.NumClasses]Class

	// lowerRates has the classes for the rates that auto rate may choose, the highest first.
	lowerRates []classesAtRate
}

// Class describes one class in one direction.
type Class struct {
	Weight int
	Queue  string
	// CanIsolate is false for a queue that has no key isolate.
	CanIsolate bool
	Isolate    qdisc.Isolation
	Markers    []string
	// NamesMarkers is set if the config asks for the markers, which are otherwise the defaults.
	NamesMarkers bool
	// Contract and UserContract are zero where no marker uses them.
	Contract, UserContract Contract
	// QueueSettings and MarkerSettings are the algorithms' own keys, for display.
	QueueSettings, MarkerSettings Settings
}

// RoundTrip returns the RTT of the emulated link: the delays of the two directions together.
func (c *Spec) RoundTrip() time.Duration {
	return c.Router.Pipelines[packet.Upload].Line.Delay + c.Router.Pipelines[packet.Download].Line.Delay
}

// delaysPackets reports whether a link or a rule has an emulated delay.
func (c *Spec) delaysPackets() bool {
	return slices.ContainsFunc(c.Router.Pipelines[:], func(p qdisc.Config) bool { return p.Line.Delays() }) ||
		slices.ContainsFunc(c.Router.Rules, func(r classify.Rule) bool { return r.Treatment.ExtraDelay > 0 || r.Line.Delays() })
}

// IsRandom reports whether a seed decides what happens to any packet in that direction.
func (c *Spec) IsRandom(d packet.Direction) bool {
	return c.Router.Pipelines[d].Line.IsRandom() || slices.ContainsFunc(c.Router.Rules, func(r classify.Rule) bool {
		line := r.Impairments()
		return line.IsRandom() && line.Seed == 0 && (len(r.Directions) == 0 || slices.Contains(r.Directions, d))
	})
}

// NeedsSeed reports whether Facts.Seed decides what happens to any packet.
func (c *Spec) NeedsSeed() bool {
	for d := range packet.NumDirections {
		if c.Directions[d].Seed == nil && c.IsRandom(d) {
			return true
		}
	}
	return false
}

// keepDSCP is for a link that stands in for a cable, which rewrites nothing unless it is asked to.
func (c *Spec) keepDSCP() {
	for d := range c.Directions {
		for _, class := range allClasses {
			if !c.Directions[d].Classes[class].NamesMarkers || c.Router.Pipelines[d].OneClass {
				c.Router.KeepDSCP[d] = c.Router.KeepDSCP[d].With(class)
			}
		}
	}
}
