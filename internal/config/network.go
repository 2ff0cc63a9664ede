package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"
)

// Network is a valid lab.
type Network struct {
	// Nodes are in the order of the file, but each after the router that it is behind.
	Nodes []*Node
	// Seed is nil unless it is given. Each node's own follows from it, unless that is given too.
	Seed *Seed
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
	// Run is a host's command, or empty.
	Run []string
	// Config is nil for a host without a link of its own.
	Config *Spec

	table  *table
	layers []Layer
	ipv6   bool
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

// LoadNetwork reads a lab's file. hasIPv6 says whether the kernel has.
func LoadNetwork(path string, hasIPv6 bool) (*Network, error) {
	file, err := requiredFile(path)
	if err != nil {
		return nil, err
	}
	return readNetwork(file, nil, hasIPv6)
}

// ParseNetworkText is LoadNetwork for a file's contents.
func ParseNetworkText(name, text string, hasIPv6 bool) (*Network, error) {
	file, err := parseFile(name, []byte(text))
	if err != nil {
		return nil, err
	}
	return readNetwork(file, nil, hasIPv6)
}

// BuildNetwork takes the nodes in the order of their names.
func BuildNetwork(specs []NodeSpec, hasIPv6 bool) (*Network, error) {
	all, above := Layer{name: "network", values: tree{}, traces: newTraceCache()}, map[string][]Layer{}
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
	root := newDocument(file)
	seed, hasSeed := optional(root, "seed", parseSeed)
	nodes := readNodes(root, hasIPv6, above)
	if err := root.doc.finish(); err != nil {
		return nil, err
	}
	n, names := &Network{Nodes: nodes}, namesOf(nodes)
	if hasSeed {
		n.Seed = &seed
	}
	var problems []error
	for _, node := range nodes {
		if err := node.build(nodes, names); err != nil && len(problems) < maxProblems {
			problems = append(problems, err)
		}
	}
	if err := errors.Join(problems...); err != nil {
		return nil, err
	}
	return n, nil
}

// readNodes leaves its problems in the document.
func readNodes(root *table, hasIPv6 bool, above map[string][]Layer) []*Node {
	nodes := listNodes(root, get(root, "ipv6", parseBool, true) && hasIPv6, above)
	if root.has("step") {
		root.errorf("step", "belongs to a node here: write it like [[router.NAME.step]]")
	}
	if len(root.doc.problems) == 0 {
		nodes = connect(nodes)
	}
	if len(root.doc.problems) == 0 {
		giveAddresses(nodes)
	}
	return nodes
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
		"run": "is for a host: a router here runs no programs",
	}
	if !n.IsRouter {
		n.Run = readCommand(t, "run")
		delete(misplaced, "run")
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

// readCommand takes a line for the shell, or an array of words.
func readCommand(t *table, key string) (words []string) {
	value, _, found := t.find(key)
	switch v := value.(type) {
	case string:
		if strings.TrimSpace(v) != "" {
			words = []string{"/bin/sh", "-c", v}
		}
	case []any:
		for _, word := range v {
			words = append(words, fmt.Sprint(word))
		}
	}
	if found && len(words) == 0 {
		t.errorf(key, `is not a command: write it like "iperf3 --server" or ["iperf3", "--server"]`)
	}
	return words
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
		name, given := optional(n.table, "behind", parseText)
		switch other := byName[name]; {
		case !given:
		case other != nil && other.IsRouter:
			n.Behind = other
		case other != nil:
			n.table.errorf("behind", "%q is a host: give a router's name", name)
		case len(routers) == 0:
			n.table.errorf("behind", "there is no router %q: add a line [router.%[1]s]", name)
		default:
			n.table.errorf("behind", "there is no router %q%s", name, cmp.Or(didYouMean(name, routers), ": the routers are "+strings.Join(routers, ", ")))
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
	for _, node := range n.Nodes {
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

// IsAbove reports whether another node is this one, or anywhere behind it.
func (n *Node) IsAbove(other *Node) bool {
	return other != nil && (other == n || n.IsAbove(other.Behind))
}
