// Package config reads the TOML file and derives what it leaves out.
//
// Each setting is read by one call that names its key, its type and its default.
// That call also makes the key known, for the check on unknown keys, and records
// the value in force, for printing.
package config

import (
	"fmt"
	"slices"
	"time"

	"qrouter/classify"
	"qrouter/internal/attach/routes"
	"qrouter/internal/attach/tun"
	"qrouter/packet"
	"qrouter/router"
)

// Config is a valid configuration.
type Config struct {
	Router router.Config
	// Devices has one entry for each of Router.Sides.
	Devices []tun.Config
	// Interfaces has one too. It counts for the sides that have Kernel set.
	Interfaces []routes.Interface
	Control    Control
	State      State

	sections []*section
}

// Load reads a file. The error lists every problem, one to a line.
func Load(path string) (*Config, error) {
	raw, err := ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the config: %w", err)
	}
	return Parse(path, raw)
}

// Parse is Load for a file's contents. name appears in errors, and files that
// the config names are looked for beside it.
func Parse(name string, raw []byte) (*Config, error) {
	root, err := newDocument(name, decodeText(raw))
	if err != nil {
		return nil, err
	}
	return read(root, nil)
}

// read takes flags as settings for both directions that win over the file's.
func read(root *table, flags tree) (*Config, error) {
	c := &Config{}
	sides := readSides(root)
	readRoutes(root, sides)
	c.Router.NAT = readNAT(root, sides)
	readForwarding(root.table("forwarding"), &c.Router)
	for _, side := range sides {
		c.Router.Sides, c.Interfaces = append(c.Router.Sides, side.Side), append(c.Interfaces, side.real)
	}
	c.Devices = devices(sides, c.Router.NAT.Address.IsValid())
	sessions := map[string]uint16{}
	rules := root.tables("rule")
	if root.has(settingRulesKey) {
		rules = append(root.tables(settingRulesKey), rules...)
	}
	for _, rule := range rules {
		c.Router.Rules = append(c.Router.Rules, readRule(rule, sessions))
	}

	var directions [packet.NumDirections]*table
	var links [packet.NumDirections]link
	for d := range packet.NumDirections {
		directions[d] = directionTable(root, d, flags)
		links[d] = readLink(directions[d], d, sides[0].MTU, &c.Router.Pipelines[d])
	}
	c.Router.TrustDownloadDSCP = get(directions[packet.Download], "trust_dscp", parseBool, !sides[0].Kernel)
	for d := range packet.NumDirections {
		links[d].roundTrip = c.RoundTrip()
		readClasses(directions[d], root, links[d], &c.Router.Pipelines[d])
	}
	c.Control, c.State = readControl(root.table("control")), readState(root.table("state"))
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

// HasInterfaces reports whether any side is a real interface.
func (c *Config) HasInterfaces() bool {
	return slices.ContainsFunc(c.Router.Sides, func(s router.Side) bool { return s.Kernel })
}
