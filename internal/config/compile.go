package config

import (
	"slices"
	"strings"

	"qrouter/packet"
)

// compile reads layers into a Spec. If base is not nil, the layers are base's with steps and
// overrides on top. Those cannot change the scenario or [control], so both are taken from base.
func (in inputs) compile(layers []Layer, base *Spec) (*Spec, error) {
	layers = append([]Layer{{}}, in.resolveNames(layers)...)
	root := newDocument(layers...)
	spec, links := in.read(root, base)
	if err := root.doc.finish(); err != nil {
		// Thresholds and markers that were written for a rate may not fit without one. The queues are empty then.
		root = newDocument(layers...)
		root.doc.ignoresLiftedClasses = true
		spec, links = in.read(root, base)
		if err := root.doc.finish(); err != nil {
			return nil, err
		}
		first, _, _ := strings.Cut(err.Error(), "\n")
		spec.Warnings = append(spec.Warnings, "the classes have their defaults "+whileUnshaped+", because of "+first)
	}
	spec.Warnings = append(spec.Warnings, root.doc.warnings()...)
	spec.sections = slices.DeleteFunc(root.doc.sections, func(s *section) bool { return len(s.settings) == 0 })
	for d := range packet.NumDirections {
		spec.readLowerRates(layers, d, links[d])
	}
	return spec, nil
}

// read leaves its problems in the document. The order of its calls is that of the printed config.
func (in inputs) read(root *table, base *Spec) (*Spec, [packet.NumDirections]link) {
	spec := &Spec{inputs: in}
	sides := readSides(root)
	if !in.withoutLAN && len(sides) == 1 {
		root.errorf("lan", "is missing: add a [[lan]] table with an interface, or with tun and address")
	}
	spec.Attach = readAttach(sides)
	spec.NextHops = readRoutes(root, sides)
	hosts := root.table("hosts")
	spec.readHosts(hosts)
	spec.readDevices(root, sides)
	spec.Router.NAT, spec.Router.Exempt = readNAT(root.table("nat"), sides, spec.Attach)
	spec.readOpenPorts(root, sides)
	translates := spec.Router.NAT.Address.IsValid()
	readForwarding(root.table("forwarding"), &spec.Router)
	for _, side := range sides {
		spec.Router.Sides = append(spec.Router.Sides, side.Side)
	}
	spec.Sides = attachments(sides, translates)
	rules := spec.readRules(root)

	directions, links := spec.readDirections(root, sides[0])
	checkRuleQueues(rules, &spec.Router)
	spec.readShares(root, directions)
	spec.AutoRate, spec.Warnings = readAutoRate(root, directions, &spec.Router.Pipelines)
	spec.checkBackground()
	spec.PortMapping = readPortMapping(root.table("port_mapping"), sides, translates)
	spec.Router.Multicast, spec.wantsMulticast = readMulticast(root.table("multicast"), sides, spec.Attach)
	spec.checkHosts(hosts)
	root.doc.printLast(hosts.out)
	if base == nil {
		spec.Scenario = readScenario(root)
		spec.Control = readControl(root.table("control"))
	} else {
		spec.Scenario = base.Scenario
		spec.Control = base.Control
		for _, key := range []string{"step", "scenario", "control"} {
			root.find(key) // so that it is no unknown key
		}
	}
	spec.Unplugged = readCarrier(root, in.node)
	if in.carrierOnly {
		checkCarrierOnly(root, in.node)
	}
	spec.State = readState(root.table("state"))
	keepsHistory, isGiven := optional(root.table("history"), "enabled", parseBool)
	spec.KeepsHistory = keepsHistory || !isGiven
	spec.ContainerGateways = readContainer(root.table("container"), sides)

	spec.Router.Punctual = spec.delaysPackets()
	return spec, links
}

func (c *Spec) readRules(root *table) []*table {
	sessions := map[string]uint16{}
	tables := root.tables("rule")
	for i, t := range tables {
		rule, schedule := readRule(t, sessions, c.devices)
		c.Router.Rules = append(c.Router.Rules, rule)
		if !schedule.isAlways() || len(rule.LANDevices)+len(rule.RemoteDevices) > 0 {
			c.variableRules = append(c.variableRules, variableRule{i, schedule})
		}
		c.RuleSettings = append(c.RuleSettings, t.out.settings)
		c.ruleOrigins = append(c.ruleOrigins, ruleOrigin{t.sources[0].layer, t.sources[0].path, t.sources[0].values})
	}
	c.checkRuleOrder()
	return tables
}

// readDirections reads both links before the classes, whose thresholds depend on the RTT.
func (c *Spec) readDirections(root *table, wan *side) (tables [packet.NumDirections]*table, links [packet.NumDirections]link) {
	for d := range packet.NumDirections {
		tables[d] = directionTable(root, d)
		links[d], c.Directions[d].Trace = readLink(tables[d], d, wan.MTU, &c.Router.Pipelines[d])
		if seed, isGiven := peek(tables[d], "seed", ParseSeed); isGiven {
			c.Directions[d].Seed = &seed
		}
		c.Router.Down[d] = get(tables[d], "down", parseBool, false)
	}
	c.Router.TrustDownloadDSCP = get(tables[packet.Download], "trust_dscp", parseBool, !wan.Kernel)
	for d := range packet.NumDirections {
		pipeline := &c.Router.Pipelines[d]
		mayBeForOther := func(key string) bool {
			return c.Router.Pipelines[d.Reverse()].Shaper.Shaped() || isBelowLift(tables[d], key, tables[d.Reverse()])
		}
		links[d].rtt = c.RoundTrip()
		readClasses(tables[d], root, links[d], pipeline, &c.Directions[d])
		c.Directions[d].Buffer = readBuffer(tables[d], root, links[d], mayBeForOther("buffer"), pipeline)
		readAckFilter(tables[d], pipeline, mayBeForOther("ack_filter"))
	}
	return tables, links
}
