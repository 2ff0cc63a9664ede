package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

// Load reads a file. The error lists every problem, one to a line.
func Load(path string) (*Spec, error) {
	file, err := requiredFile(path)
	if err != nil {
		return nil, err
	}
	if file.isNetwork() {
		return nil, fmt.Errorf("%s describes a whole network: run it with `qrouter lab -c %[1]s`", path)
	}
	return Build(file)
}

func requiredFile(path string) (Layer, error) {
	if path == "" {
		return Layer{}, errors.New("cannot read the config: its name is empty")
	}
	return File(path)
}

// Parse is Load for a file's contents. name appears in errors, and files that
// the config names are looked for beside it.
func Parse(name string, raw []byte) (*Spec, error) {
	file, err := parseFile(name, raw)
	if err != nil {
		return nil, err
	}
	return Build(file)
}

// Build reads layers, of which a later one wins over those before it. Arrays of
// tables are joined, the later layer's first, so its rules win too.
func Build(layers ...Layer) (*Spec, error) { return inputs{layers: layers}.build() }

// inputs is what a Spec was made from, kept so that With can add layers to it.
type inputs struct {
	layers     []Layer
	withoutLAN bool
	// node is nil outside a lab. carrierOnly is set for a host without a link.
	node        *Node
	carrierOnly bool
	nodes       []*Node // all of the lab's
	names       names   // nil for those of the lab that this process is in
	// adjustments are changes that no key can express, such as the sides of `exec`.
	adjustments []func(*Spec)
}

func (in inputs) build() (*Spec, error) {
	if in.names == nil {
		in.names = surroundingLab()
	}
	spec, err := in.compile(in.layers, nil)
	if err != nil {
		return nil, err
	}
	if err := spec.checkSteps(); err != nil {
		return nil, err
	}
	return spec, nil
}

// With returns the Spec after the first steps of its scenario, and under the overrides.
// It reads no file, if Change.ReadFiles has read those of the overrides.
func (c *Spec) With(steps int, o Overrides) (*Spec, error) {
	layers := slices.Clone(c.inputs.layers)
	if steps > 0 {
		layers = append(layers, c.Scenario.Steps[steps-1].state.layers()...)
	}
	next, err := c.inputs.compile(append(layers, o.layers()...), c)
	if err != nil {
		return nil, err
	}
	for _, adjust := range c.inputs.adjustments {
		adjust(next)
	}
	return next, nil
}

// adjusted returns a copy with a change that With makes again.
func (c *Spec) adjusted(adjust func(*Spec)) *Spec {
	next := *c
	next.Sides = slices.Clone(c.Sides)
	next.Warnings = slices.Clone(c.Warnings)
	next.ruleProblems = maps.Clone(c.ruleProblems)
	next.inputs.adjustments = append(slices.Clone(c.inputs.adjustments), adjust)
	adjust(&next)
	return &next
}

func (c *Spec) withWarnings(warnings []string) *Spec {
	return c.adjusted(func(c *Spec) { c.Warnings = append(c.Warnings, warnings...) })
}
