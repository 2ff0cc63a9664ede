package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

// Action is what a Fault does.
type Action string

// The actions. The first five are on nodes.
const (
	Stop      Action = "stop"
	Start     Action = "start"
	Restart   Action = "restart"
	Pause     Action = "pause"
	Resume    Action = "resume"
	Partition Action = "partition"
	Heal      Action = "heal"
)

// NodeActions are those that take nodes.
var NodeActions = []Action{Stop, Start, Restart, Pause, Resume}

// A Fault is one command to a running lab, from the shell, a step or a Go test.
type Fault struct {
	Action Action `json:"action"`
	// Targets are nodes or groups. For a partition or a heal each is one side, with commas between its names.
	Targets []string `json:"targets,omitempty"`
	// Signal is for Stop and Restart. 0 stands for SIGTERM.
	Signal syscall.Signal `json:"signal,omitempty"`
	// OneWay has a partition or a heal apply only to what each side sends to the later ones.
	OneWay bool `json:"one_way,omitempty"`
}

func (f Fault) String() string {
	words := []string{string(f.Action)}
	if f.OneWay {
		words = append(words, "--one-way")
	}
	for name, signal := range signals {
		if signal == f.Signal {
			words = append(words, "--signal", name)
		}
	}
	return strings.Join(append(words, f.Targets...), " ")
}

var signals = map[string]syscall.Signal{
	"HUP": syscall.SIGHUP, "INT": syscall.SIGINT, "QUIT": syscall.SIGQUIT, "ABRT": syscall.SIGABRT, "KILL": syscall.SIGKILL,
	"USR1": syscall.SIGUSR1, "SEGV": syscall.SIGSEGV, "USR2": syscall.SIGUSR2, "TERM": syscall.SIGTERM,
}

// ParseSignal takes a name with or without "SIG", or a number.
func ParseSignal(text string) (syscall.Signal, error) {
	for name, signal := range signals {
		if strings.TrimPrefix(strings.ToUpper(text), "SIG") == name || text == fmt.Sprint(int(signal)) {
			return signal, nil
		}
	}
	return 0, fmt.Errorf("%q is no signal to end a program with: use one of %s", text, strings.Join(slices.Sorted(maps.Keys(signals)), ", "))
}

// NodesOf returns the nodes that one of NodeActions acts on. A router stands for itself here.
func (n *Network) NodesOf(f Fault) (nodes []*Node, err error) {
	if len(f.Targets) == 0 {
		return nil, fmt.Errorf("name a node to %s", f.Action)
	}
	for name := range strings.SplitSeq(strings.Join(f.Targets, ","), ",") {
		named := []*Node{n.Find(strings.TrimSpace(name))}
		if named[0] == nil {
			if named, err = n.Hosts(name); err != nil {
				return nil, err
			}
			if runners := slices.DeleteFunc(slices.Clone(named), func(host *Node) bool { return len(host.Run) == 0 }); len(runners) > 0 {
				named = runners
			}
		}
		nodes = append(nodes, named...)
	}
	for _, node := range nodes {
		switch {
		case node.IsRouter && f.Signal != 0:
			return nil, fmt.Errorf("%s is a router, which has no process to send a signal to", node.Name)
		case !node.IsRouter && len(node.Run) == 0:
			return nil, fmt.Errorf("%s has no run, so there is nothing to %s", node.Name, f.Action)
		}
	}
	return n.inOrder(nodes), nil
}

// PairsOf returns the traffic that a partition or a heal is about. One side alone is parted from all other hosts.
func (n *Network) PairsOf(f Fault) (pairs []Pair, err error) {
	var sides [][]*Node
	named := map[*Node]bool{}
	for _, target := range f.Targets {
		side, err := n.Hosts(target)
		if err != nil {
			return nil, err
		}
		for _, host := range side {
			if named[host] {
				return nil, fmt.Errorf("%s is on two sides: put each host on one", host.Name)
			}
			named[host] = true
		}
		sides = append(sides, side)
	}
	if len(sides) == 1 {
		sides = append(sides, slices.DeleteFunc(slices.Clone(n.Nodes), func(node *Node) bool { return node.IsRouter || named[node] || node == n.NameServer }))
	}
	for i, side := range sides {
		for _, later := range sides[i+1:] {
			pairs = append(pairs, pairsOf(side, later)...)
			if !f.OneWay {
				pairs = append(pairs, pairsOf(later, side)...)
			}
		}
	}
	if len(pairs) == 0 {
		return nil, errors.New("there are no two sides: name them, as in `partition a,b c`")
	}
	return pairs, nil
}

// FiltersFor returns the packets that have to be dropped to cut those pairs, and any other pairs that
// they belong to, with a warning.
func (n *Network) FiltersFor(cut map[Pair]bool) (filters map[Filter]bool, alsoHit []Pair, warning string) {
	filters = map[Filter]bool{}
	for pair := range cut {
		some, others := n.filtersOf(pair, func(other Pair) bool { return cut[other] }, func(*Node) bool { return false })
		for _, f := range slices.Concat(some, hairpinFilters(pair)) {
			filters[f] = true
		}
		alsoHit = append(alsoHit, others...)
	}
	if len(alsoHit) > 0 {
		slices.SortFunc(alsoHit, func(a, b Pair) int { return strings.Compare(a.From.Name+" "+a.To.Name, b.From.Name+" "+b.To.Name) })
		warning = "the partition " + describeAlsoHit(alsoHit)
	}
	return filters, alsoHit, warning
}

// hairpinFilters pick what two hosts behind one NAT could send each other by way of its public address.
func hairpinFilters(pair Pair) (filters []Filter) {
	for _, to := range pair.To.Interfaces() {
		for at := to.Behind; at != nil; at = at.Behind {
			table := &at.Config.Router.NAT
			hairpins := len(table.Forwards) > 0 || len(at.Config.PortMapping.Sides) > 0 || table.Filtering != nat.AddressAndPortDependent
			if at.Translates && hairpins && slices.ContainsFunc(pair.From.Interfaces(), at.IsAbove) {
				filters = append(filters, Filter{to, packet.Download, at.Addresses[0].Addr()})
			}
		}
	}
	return filters
}

// LabStep is a Fault at a time since the start.
type LabStep struct {
	At time.Duration
	Fault
}

// readSteps reads the steps at the top of a lab's file.
func (n *Network) readSteps(root *table) {
	tables := root.tables("step")
	if len(tables) > maxSteps {
		root.errorf("step", "there are %d, and at most %d can be", len(tables), maxSteps)
	}
	var last time.Duration
	for _, t := range tables {
		step := LabStep{At: readStepTime(t, last), Fault: n.readFault(t)}
		n.Steps = append(n.Steps, step)
		last = step.At
	}
	n.Repeat = readRepeat(root.table("scenario"), len(tables), last)
}

func (n *Network) readFault(t *table) (f Fault) {
	f.Signal, _ = peek(t, "signal", ParseSignal)
	f.OneWay, _ = optional(t, "one_way", parseBool)
	for _, action := range append(slices.Clone(NodeActions), Partition, Heal) {
		value, _, found := t.find(string(action))
		if found && f.Action != "" {
			t.errorf(string(action), "cannot be in one step with %s: write two steps with the same time", f.Action)
		}
		if found {
			f.Action = action
			f.Targets = wordsOf(value)
		}
	}
	var err error
	switch {
	case f.Action == "":
		t.errorf("at", "the step does nothing: add stop, start, restart, pause, resume, partition or heal; a node's keys go into its own steps, as in [[router.NAME.step]]")
	case f.Signal != 0 && f.Action != Stop && f.Action != Restart:
		t.errorf("signal", "is only for stop and restart")
	case slices.Contains(NodeActions, f.Action) && f.OneWay:
		t.errorf("one_way", "is only for partition and heal")
	case slices.Contains(NodeActions, f.Action):
		_, err = n.NodesOf(f)
	case slices.Equal(f.Targets, []string{"false"}):
		t.errorf(string(f.Action), "would do nothing: remove the step")
	case f.Action == Heal && !f.OneWay && slices.Equal(f.Targets, []string{"true"}):
		f.Targets = nil
	default:
		_, err = n.PairsOf(f)
	}
	if err != nil {
		t.errorf(string(f.Action), "%v", err)
	}
	return f
}

// wordsOf takes an array, or one text with spaces as on a command line.
func wordsOf(value any) (words []string) {
	items, isArray := value.([]any)
	if !isArray {
		return strings.Fields(strings.ReplaceAll(fmt.Sprint(value), ", ", ","))
	}
	for _, item := range items {
		side := Keys{}
		flatten(side, "", item)
		words = append(words, side[""])
	}
	return words
}
