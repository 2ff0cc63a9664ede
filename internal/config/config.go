// Package config builds a configuration from layers of values, and derives what
// they leave out. A layer is a TOML file, flags, or the program's own; a profile
// is one just below the table that names it.
//
// It may import the core, and nothing that touches the machine but to read a file.
//
// Each setting is read by one call that names its key, its type and its default.
// That call also makes the key known, for the check on unknown keys, and records
// the value in force, for printing.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"qrouter/classify"
	"qrouter/packet"
	"qrouter/router"
)

// Config is a valid configuration.
type Config struct {
	Router router.Config
	// Sides has one entry for each of Router.Sides.
	Sides []Side
	// NextHops has the routes that name an address. Only a lab's Ethernet needs them.
	NextHops map[netip.Prefix]netip.Addr
	// Attach leaves a gateway on Routes until By is called.
	Attach      Attach
	Control     Control
	State       State
	Scenario    Scenario
	AutoRate    AutoRate
	PortMapping PortMapping
	// LeaseFile is dnsmasq's, or empty.
	LeaseFile string
	// ContainerGateways are addresses that the router adds to its LANs.
	ContainerGateways []netip.Addr
	// Warnings name what the file gives in vain.
	Warnings []string

	inputs inputs

	sections []*section
}

// Load reads a file. The error lists every problem, one to a line.
func Load(path string) (*Config, error) {
	file, err := neededFile(path)
	if err != nil {
		return nil, err
	}
	if file.isNetwork() {
		return nil, fmt.Errorf("%s describes a whole network: run it with `qrouter lab -c %[1]s`", path)
	}
	return Build(file)
}

func neededFile(path string) (Layer, error) {
	if path == "" {
		return Layer{}, errors.New("cannot read the config: its name is empty")
	}
	return File(path)
}

// Parse is Load for a file's contents. name appears in errors, and files that
// the config names are looked for beside it.
func Parse(name string, raw []byte) (*Config, error) {
	file, err := parseFile(name, raw)
	if err != nil {
		return nil, err
	}
	return Build(file)
}

// Build reads layers, of which a later one wins over those before it. Arrays of
// tables are joined, the later layer's first, so its rules win too.
func Build(layers ...Layer) (*Config, error) { return inputs{layers: layers}.build() }

func (r inputs) build() (*Config, error) {
	c, err := r.compile(r.layers, true)
	if err != nil {
		return nil, err
	}
	c.inputs, c.inputs.inForce = r, r.layers
	if err := c.checkSteps(); err != nil {
		return nil, err
	}
	return c, nil
}

func (r inputs) compile(layers []Layer, withScenario bool) (*Config, error) {
	root := newDocument(append([]Layer{{}}, r.names.resolve(layers)...)...)
	c := &Config{}
	sides := readSides(root)
	if !r.withoutLAN && len(sides) == 1 {
		root.errorf("lan", "is missing: add a [[lan]] table with an interface, or with tun and address")
	}
	c.Attach = readAttach(sides)
	c.NextHops = readRoutes(root, sides)
	c.Router.NAT = readNAT(root, sides, c.Attach)
	readForwarding(root.table("forwarding"), &c.Router)
	for _, side := range sides {
		c.Router.Sides = append(c.Router.Sides, side.Side)
	}
	c.Sides = attachments(sides, c.Router.NAT.Address.IsValid())
	sessions := map[string]uint16{}
	for _, rule := range root.tables("rule") {
		c.Router.Rules = append(c.Router.Rules, readRule(rule, sessions))
	}

	var directions [packet.NumDirections]*table
	var links [packet.NumDirections]link
	for d := range packet.NumDirections {
		directions[d] = directionTable(root, d)
		links[d] = readLink(directions[d], d, sides[0].MTU, &c.Router.Pipelines[d])
		links[d].rate = min(links[d].rate, cmp.Or(r.derivedAt[d], links[d].rate))
		c.Router.Down[d] = get(directions[d], "down", parseBool, false)
	}
	c.Router.TrustDownloadDSCP = get(directions[packet.Download], "trust_dscp", parseBool, !sides[0].Kernel)
	for d := range packet.NumDirections {
		links[d].rtt = c.RoundTrip()
		readClasses(directions[d], root, links[d], &c.Router.Pipelines[d])
		readBuffer(directions[d], links[d], c.Router.Pipelines[d.Reverse()].Shaper.Shaped(), &c.Router.Pipelines[d])
		readAckFilter(directions[d], &c.Router.Pipelines[d], c.Router.Pipelines[d.Reverse()].Shaper.Shaped())
	}
	readShares(root, &c.Router)
	c.AutoRate = readAutoRate(root, directions, &c.Router.Pipelines)
	c.PortMapping = readPortMapping(root.table("port_mapping"), sides, c.Router.NAT.Address.IsValid())
	c.Router.Multicast = readMulticast(root.table("multicast"), sides, c.Attach)
	c.LeaseFile = readLeaseFile(root.table("hosts"))
	if withScenario {
		c.Scenario = readScenario(root)
	} else {
		root.find("step")
		root.find("scenario")
	}
	c.Control, c.State = readControl(root.table("control")), readState(root.table("state"))
	c.ContainerGateways = readContainer(root.table("container"), sides)
	c.Router.Punctual = c.RoundTrip() > 0 || slices.ContainsFunc(c.Router.Rules, func(r classify.Rule) bool { return r.Treatment.ExtraDelay > 0 })
	if err := root.doc.finish(); err != nil {
		return nil, err
	}
	c.sections = slices.DeleteFunc(root.doc.sections, func(s *section) bool { return len(s.lines) == 0 })
	return c, nil
}

// RoundTrip returns the delays of the two directions together.
func (c *Config) RoundTrip() time.Duration {
	return c.Router.Pipelines[packet.Upload].Line.Delay + c.Router.Pipelines[packet.Download].Line.Delay
}
