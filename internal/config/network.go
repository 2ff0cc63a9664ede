package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"qrouter/router"
)

// Network is a valid lab.
type Network struct {
	// Nodes are in the order of the file, but each after the router that it is behind.
	Nodes []*Node
	// Seed is nil unless it is given. Each node's own follows from it, unless that is given too.
	Seed *Seed
	// NameServer is the host that answers DNS queries, or nil if names resolve by /etc/hosts.
	NameServer *Node
	// Steps are in order of time. Repeat is the time after which they begin again, or 0.
	Steps  []LabStep
	Repeat time.Duration

	// groups has the hosts of each, by its name in lower case.
	groups map[string][]*Node
}

// Node is a host or a router of a lab.
type Node struct {
	Name     string
	IsRouter bool
	// Behind is nil on the public network.
	Behind *Node
	// Addresses are the IPv4 one and then any IPv6 one, with their subnets. A router's are its WAN's.
	Addresses []netip.Prefix
	// LAN has a router's addresses there, in the same order.
	LAN []netip.Prefix
	MTU int
	// Translates is set for a router with NAT.
	Translates bool
	Programs
	// Config is nil for a host without a link of its own.
	Config *Spec
	// CarrierConfig is for such a host: a Spec that takes only the key carrier, and steps with that. It is built at the first call.
	CarrierConfig func() (*Spec, error)

	// further has a host's interfaces but the first, and owner is the host of each.
	further []*Node
	owner   *Node
	// peerDelays is the node's part of the latency matrix.
	peerDelays map[router.Peers]time.Duration
	table      *table
	layers     []Layer
	ipv6       bool
	// given has the addresses and subnets of the file, in the order of families.
	given [len(families)]struct {
		address netip.Addr
		lan     netip.Prefix
	}
}

// A NodeSpec is a node from values of the program's own.
type NodeSpec struct {
	Name     string
	IsRouter bool
	// Keys name the tables of an array as `qrouter set` does.
	Keys Keys
	// Layers lie over the keys.
	Layers []Layer
}

// MaxNodes leaves room on the public network's bridge, and in the kernel's table of neighbours. Both hold 1,024.
const MaxNodes = 500

func (l Layer) isNetwork() bool {
	return (l.values["host"] != nil || l.values["router"] != nil) && l.values["wan"] == nil
}

// LoadEither reads a router's file or a lab's, and leaves the other nil.
func LoadEither(path string) (cfg *Spec, network *Network, err error) {
	file, err := requiredFile(path)
	if err == nil && file.isNetwork() {
		network, err = readNetwork(file, nil, true)
	} else if err == nil {
		cfg, err = Build(file)
	}
	return cfg, network, err
}

// LoadNetwork reads a lab's file. hasIPv6 says whether the kernel has. The keys replace the file's. Those of a node may begin
// with its name alone.
func LoadNetwork(path string, hasIPv6 bool, keys Keys) (*Network, error) {
	file, err := requiredFile(path)
	if err != nil {
		return nil, err
	}
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		if err := putIntoLab(file.values, strings.Split(key, "."), valueOf(keys[key])); err != nil {
			return nil, fmt.Errorf("%s: %w", key, err)
		}
	}
	return readNetwork(file, nil, hasIPv6)
}

// putIntoLab takes a number for the place of a table in an array, as in "home.rule.1.loss".
func putIntoLab(root tree, names []string, value any) error {
	isNode := func(kind, name string) bool {
		nodes, _ := root[kind].(tree)
		return nodes[name] != nil
	}
	switch first := names[0]; {
	case (first == "router" || first == "host") && len(names) > 2 && isNode(first, names[1]):
	case isNode("router", first):
		names = append([]string{"router"}, names...)
	case isNode("host", first):
		names = append([]string{"host"}, names...)
	case !slices.Contains([]string{"seed", "ipv6", "dns", "group", "latency", "step", "scenario"}, first):
		return errors.New("is no key of the lab's, and begins with no node's name: write it like home.link.delay")
	}
	at := root
	for len(names) > 1 {
		items, isArray := asTrees(at[names[0]])
		if !isArray {
			if _, isTable := at[names[0]].(tree); !isTable {
				at[names[0]] = tree{}
			}
			at, names = at[names[0]].(tree), names[1:]
			continue
		}
		number, err := intIn(1, len(items))(names[1])
		if err != nil || len(names) == 2 {
			return fmt.Errorf("%s is followed by the number of one of its %d tables, and then by a key", names[0], len(items))
		}
		at, names = items[number-1], names[2:]
	}
	at[names[0]] = value
	return nil
}

// ParseNetworkText is LoadNetwork for a file's contents.
func ParseNetworkText(name, text string, hasIPv6 bool) (*Network, error) {
	file, err := parseFile(name, []byte(text))
	if err != nil {
		return nil, err
	}
	return readNetwork(file, nil, hasIPv6)
}

// BuildNetwork takes the nodes in the order of their names. top has the keys that stand at the top of a file.
func BuildNetwork(specs []NodeSpec, top Keys, hasIPv6 bool) (*Network, error) {
	all, above := Layer{name: "network", values: top.treeWithArrays(), traces: newTraceCache()}, map[string][]Layer{}
	for _, spec := range specs {
		put(all.values, []string{kindOf(spec.IsRouter), spec.Name}, spec.Keys.treeWithArrays())
		above[spec.Name] = spec.Layers
	}
	return readNetwork(all, above, hasIPv6)
}

func (k Keys) treeWithArrays() tree {
	root := k.tree()
	for _, array := range append([]string{"step"}, arrays...) {
		if named, ok := root[array].(tree); ok {
			var items []any
			for _, name := range slices.Sorted(maps.Keys(named)) {
				items = append(items, named[name])
			}
			root[array] = items
		}
	}
	return root
}

func kindOf(isRouter bool) string {
	if isRouter {
		return "router"
	}
	return "host"
}

func readNetwork(file Layer, above map[string][]Layer, hasIPv6 bool) (*Network, error) {
	root := newDocument(withNameServer(file))
	n := readLab(root, hasIPv6, above)
	if err := root.doc.finish(); err != nil {
		return nil, err
	}
	names := n.names()
	var problems []error
	for _, node := range n.Nodes {
		if err := node.build(n.Nodes, names); err != nil && len(problems) < maxProblems {
			problems = append(problems, err)
		}
	}
	if err := errors.Join(problems...); err != nil {
		return nil, err
	}
	return n, nil
}

// readLab leaves its problems in the document. Each stage needs the one before to be right.
func readLab(root *table, hasIPv6 bool, above map[string][]Layer) *Network {
	n := &Network{Nodes: listNodes(root, get(root, "ipv6", parseBool, true) && hasIPv6, above)}
	if seed, isGiven := optional(root, "seed", ParseSeed); isGiven {
		n.Seed = &seed
	}
	n.readNameServer(root)
	for _, key := range []string{"group", "latency", "step", "scenario"} {
		root.find(key) // so that it is no unknown key if its stage is not reached
	}
	for _, stage := range []func(){
		func() { n.Nodes = connect(n.Nodes) },
		func() { giveAddresses(interfacesOf(n.Nodes)) },
		func() { checkStartOrder(n.Nodes) },
		func() { n.readGroups(root) },
		func() { n.readLatency(root) },
		func() { n.readSteps(root) },
	} {
		if len(root.doc.problems) == 0 {
			stage()
		}
	}
	return n
}

var nodeName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]{0,39}$`)

func listNodes(root *table, ipv6 bool, above map[string][]Layer) (nodes []*Node) {
	taken := map[string]string{"localhost": "the loopback"}
	for _, isRouter := range []bool{true, false} {
		kind := root.table(kindOf(isRouter))
		for _, name := range slices.Sorted(maps.Keys(kind.sources[0].values)) {
			n := &Node{Name: name, IsRouter: isRouter, table: kind.table(name), ipv6: ipv6}
			switch other := taken[strings.ToLower(name)]; {
			case !nodeName.MatchString(name):
				kind.errorf(name, "is not a host name: use a letter, and then up to 39 letters, digits, dashes or underscores")
			case other != "":
				kind.errorf(name, "is the name of %s too: choose another", other)
			case len(nodes) == MaxNodes:
				kind.errorf(name, "is one too many: a lab has at most %d hosts and routers", MaxNodes)
			}
			taken[strings.ToLower(name)] = n.table.out.path.String()
			n.read(above[name])
			nodes = append(nodes, n)
		}
	}
	if len(nodes) == 0 {
		root.errorf("host", "is missing: add a line such as [host.alice]")
	}
	offsets := findPositions(root.sources[0].layer.text).offsets
	slices.SortStableFunc(nodes, func(a, b *Node) int {
		return cmp.Or(offsets[a.table.out.path.String()]-offsets[b.table.out.path.String()], cmp.Compare(a.Name, b.Name))
	})
	return nodes
}

// read takes the node's own keys, and leaves the others in a layer for its config.
func (n *Node) read(above []Layer) {
	t := n.table
	t.find("behind")
	n.MTU = get(t, "mtu", intIn(minMTU, defaultMTU), defaultMTU)
	n.ipv6 = get(t, "ipv6", parseBool, true) && n.ipv6 && n.MTU >= minIPv6MTU
	for i, f := range families {
		n.given[i].address, _ = optional(t, "address"+f.suffix, f.parseNodeAddress)
		if n.IsRouter {
			n.given[i].lan, _ = optional(t, "subnet"+f.suffix, f.parseSubnet)
		}
	}
	misplaced := map[string]string{
		"wan": "is made by the lab: remove it, and give address, address6 or mtu", "lan": "is made by the lab: remove it, and give the router a subnet or subnet6",
	}
	if n.IsRouter {
		for _, key := range programKeys {
			misplaced[key] = "is for a host: a router here runs no programs"
		}
		misplaced["carrier"] = "is for a host: to cut a router off, set link.down"
	} else {
		n.Programs = readPrograms(t)
		for _, key := range []string{"subnet", "subnet6", "nat", "forward", "allow", "route", "state", "port_mapping", "multicast"} {
			misplaced[key] = "is for a router: put the host behind one"
		}
	}
	own := *t.sources[0].layer
	own.under = t.out.path
	own.values = maps.Clone(t.sources[0].values)
	own.alsoKnown = slices.Collect(maps.Keys(t.sources[0].asked))
	for _, key := range own.alsoKnown {
		delete(own.values, key)
	}
	for key := range own.values {
		t.find(key)
		if misplaced[key] != "" {
			t.errorf(key, "%s", misplaced[key])
		}
	}
	n.layers = append([]Layer{own}, above...)
	n.Translates = n.IsRouter && get(newDocument(n.layers...).table("nat"), "enabled", parseBool, true)
}

// connect sets Behind, and returns the nodes with each after its router.
func connect(nodes []*Node) (ordered []*Node) {
	byName, routers := map[string]*Node{}, []string{}
	for _, n := range nodes {
		byName[n.Name] = n
		if n.IsRouter {
			routers = append(routers, n.Name)
		}
	}
	for _, n := range nodes {
		n.readUplinks(byName, routers)
		if key := linkKeyIn(n.layers[0].values); key != "" && len(n.further) > 0 && n.table.has(key) {
			n.table.errorf(key, "%s", n.whyNoLink())
		}
	}
	placed := map[*Node]bool{nil: true}
	for _, n := range nodes {
		var chain []*Node
		for at := n; !placed[at]; at = at.Behind {
			if i := slices.Index(chain, at); i >= 0 {
				var names []string
				for _, member := range append(chain[i:], at) {
					names = append(names, member.Name)
				}
				at.table.errorf("behind", "makes a loop, %s: leave one of them on the public network", strings.Join(names, " behind "))
				break
			}
			chain = append(chain, at)
		}
		for _, at := range slices.Backward(chain) {
			placed[at] = true
			ordered = append(ordered, at)
		}
	}
	return ordered
}

// Find returns nil if no node has that name.
func (n *Network) Find(name string) *Node {
	if i := slices.IndexFunc(n.Nodes, func(node *Node) bool { return strings.EqualFold(node.Name, name) }); i >= 0 {
		return n.Nodes[i]
	}
	return nil
}

// String returns a table of the nodes and their addresses.
func (n *Network) String() string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	rows := "NODE\tKIND\tBEHIND\tADDRESSES\tLAN\n"
	for _, node := range interfacesOf(n.Nodes) {
		kind, behind, addresses := kindOf(node.IsRouter), "-", ""
		if node.Translates {
			kind = "NAT"
		}
		if node.Behind != nil {
			behind = node.Behind.Name
		}
		for _, address := range node.Addresses {
			addresses += address.Addr().String() + " "
		}
		rows += fmt.Sprintf("%s\t%s\t%s\t%s\t%s\n", node.Name, kind, behind, strings.TrimSpace(addresses), cmp.Or(strings.Trim(fmt.Sprint(node.LAN), "[]"), "-"))
	}
	_, _ = table.Write([]byte(rows)) // a Builder takes all
	_ = table.Flush()
	return text.String()
}

// IsSameLab reports whether two networks differ at most in what a reload of their nodes can change.
func (n *Network) IsSameLab(other *Network) bool {
	sameNode := func(a, b *Node) bool {
		return reflect.DeepEqual(a.Programs, b.Programs) && maps.Equal(a.peerDelays, b.peerDelays) && (a.Config == nil) == (b.Config == nil)
	}
	return n.String() == other.String() && slices.EqualFunc(n.Nodes, other.Nodes, sameNode) &&
		reflect.DeepEqual(n.Steps, other.Steps) && n.Repeat == other.Repeat &&
		maps.EqualFunc(n.names(), other.names(), slices.Equal)
}

// IsAbove reports whether another node is this one, or anywhere behind it.
func (n *Node) IsAbove(other *Node) bool {
	return other != nil && (other == n || n.IsAbove(other.Behind))
}
