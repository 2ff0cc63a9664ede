// Package network builds the hosts and routers of a lab in namespaces that nothing
// else can see. `qrouter lab`, package lab and the papers' testbed all stand on it.
//
// Each host has a namespace. One more, the switch, has a bridge for the public network
// and one for each router's LAN. A host is on its bridge by a veth pair, and a router by
// two TAP devices; so is a host's own link, whose other side is a TUN device in the host.
// All routers run in this process.
//
// It may import daemon, and what daemon may.
package network

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"qrouter/internal/attach"
	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/daemon"
	"qrouter/internal/daemon/control"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/record"
)

// Options say what a network has beside its nodes.
type Options struct {
	Log zerolog.Logger
	// Path is the file to reload. With one, each router has its [control], and a socket under its name.
	Path string
	// Switch is used, and closed, in place of a new namespace.
	Switch *namespace.Net
	// Print gets the output of the hosts' run commands, from several goroutines.
	Print func(host, line string)
	// Keys replace those of the file at Path.
	Keys config.Keys
	// Recorder may be nil. It is the caller's to close.
	Recorder *record.Recorder
	// Contained says that the processes in the hosts end with this one by other means.
	Contained bool
}

// Network is a lab that has been built.
type Network struct {
	Options
	Plan  *config.Network
	Nodes []*Node // as in the plan

	ctx          context.Context
	stop         context.CancelFunc
	group        *errgroup.Group
	hosts        *os.File // in memory, for /etc/hosts
	cleaner      func() error
	seed         config.Seed
	announceSeed func()
	partitions   partitions
	idle         idleWatcher
	mu           sync.Mutex // for closers
	closers      []func() error
}

// Node is a host or a router.
type Node struct {
	*config.Node
	// Namespace is nil for a router, and Daemon for a host without a link of its own.
	Namespace *namespace.Net
	Daemon    *daemon.Daemon

	network *Network
	devices tun.Devices
	// ports are those of a host's interfaces on the switch, or of a router's WAN and LAN.
	ports   []string
	uplinks uplinks
	life    life
	// carrierDaemon stands in for Daemon on a host without a link. It starts at the first call.
	carrierDaemon func() (*daemon.Daemon, error)
	// mounts returns the mount namespace with the host's private directories, which it makes at the first call.
	mounts func() (*os.File, error)
}

// Open builds all or nothing, and needs namespace.Privileged. Packets wait until Start.
func Open(plan *config.Network, o Options) (_ *Network, err error) {
	n := &Network{Options: o, Plan: plan}
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.group, n.ctx = errgroup.WithContext(n.ctx)
	n.cleaner = sync.OnceValue(n.startCleaner)
	defer func() {
		if err != nil {
			err = errors.Join(err, n.Close())
		}
	}()
	for _, node := range plan.Nodes {
		built := &Node{Node: node, network: n, devices: tun.Devices{}}
		built.carrierDaemon = sync.OnceValues(built.startCarrierDaemon)
		built.mounts = sync.OnceValues(built.mountPrivateDirs)
		n.Nodes = append(n.Nodes, built)
	}
	if n.Switch == nil {
		if n.Switch, err = namespace.New(); err != nil {
			return nil, err
		}
	}
	if n.hosts, err = memoryFile(hostsText(plan)); err != nil {
		return nil, err
	}
	if err := n.createDevices(); err != nil {
		return nil, err
	}
	n.seed, n.announceSeed = n.chooseSeed()
	n.Recorder.Add(record.Event{Kind: "seed", Seed: fmt.Sprint(n.seed)})
	for _, node := range n.Nodes {
		if node.Config != nil {
			if node.Daemon, err = node.openDaemon(node.Config, node.devices); err != nil {
				return nil, err
			}
		}
	}
	return n, nil
}

func (node *Node) openDaemon(spec *config.Spec, devices attach.Attachment) (*daemon.Daemon, error) {
	n := node.network
	opened := func(attach.Request) (attach.Attachment, error) { return devices, nil }
	return daemon.Open(spec, daemon.Options{
		Source: daemon.Source{Path: n.Path, Read: node.reread}, Log: node.log(), SharesTerminal: n.Path != "",
		Openers: daemon.Openers{config.TUN: opened}, KnownNames: namesOf(n.Plan, node.Node), Services: node.services,
		Seed: n.seed.ForNode(node.Name), AnnounceSeed: n.announceSeed, HoldsClock: true, Apply: node.applyCarrier,
		Recorder: n.Recorder, Name: node.Name,
	})
}

// chooseSeed returns the lab's seed, and a function that tells the user of it once if it was drawn.
func (n *Network) chooseSeed() (seed config.Seed, announce func()) {
	if n.Plan.Seed != nil {
		return *n.Plan.Seed, func() {}
	}
	seed = config.DrawSeed()
	return seed, sync.OnceFunc(func() {
		n.Log.Info().Msgf("drew the seed %d: to repeat this run's random impairments, give it as --seed, or as seed = %[1]d at the top of the lab's file", seed)
	})
}

func (node *Node) log() zerolog.Logger {
	return node.network.Log.With().Str("node", node.Name).Logger()
}

func (node *Node) record(text string) {
	node.network.Recorder.Add(record.Event{Kind: "node", Node: node.Name, Text: text})
}

// Start runs the routers, and then the hosts' run commands. Once those are ready, it begins the scenarios and returns.
func (n *Network) Start() error {
	var scenarios []*daemon.Daemon
	for _, node := range n.Nodes {
		if node.Daemon == nil && !node.HasCarrierKeys() {
			continue
		}
		d, err := node.startDaemon()
		if err != nil {
			return fmt.Errorf("%s: %w", node.Name, err)
		}
		scenarios = append(scenarios, d)
	}
	if err := errors.Join(n.watchInterfaces(), n.serveDNS()); err != nil {
		return err
	}
	if err := n.startPrograms(); err != nil {
		return err
	}
	started := time.Now()
	n.Recorder.Add(record.Event{Kind: "ready", Text: "the lab is ready"})
	for _, d := range scenarios {
		if err := d.StartClock(n.ctx, started); err != nil {
			return n.unlessFailed(err)
		}
	}
	return n.startSteps(started)
}

// unlessFailed hides an error that only follows from the network's failure, whose cause Close returns.
func (n *Network) unlessFailed(err error) error {
	if n.ctx.Err() != nil {
		return ErrFailed
	}
	return err
}

// ErrFailed is returned once a router has failed, or a run command has ended. Close returns the cause.
var ErrFailed = errors.New("the lab has failed")

func (node *Node) startDaemon() (*daemon.Daemon, error) {
	if node.Daemon == nil {
		return node.carrierDaemon()
	}
	servers, err := node.listen()
	if err == nil {
		err = node.Daemon.Start(node.network.ctx, servers)
	}
	if err == nil {
		node.network.group.Go(node.Daemon.Wait)
	}
	return node.Daemon, err
}

// Settings returns the daemon that takes the node's keys.
func (node *Node) Settings() (*daemon.Daemon, error) {
	if node.Daemon != nil {
		return node.Daemon, nil
	}
	return node.carrierDaemon()
}

func (node *Node) listen() (*control.Servers, error) {
	n, cfg := node.network, node.Config.Control
	if n.Path == "" {
		if cfg.Socket != "" || len(cfg.HTTP) > 0 {
			log := node.log()
			log.Warn().Msg("control has no effect in a lab of a Go program")
		}
		return &control.Servers{}, nil
	}
	servers, err := control.Listen(control.Identity{ConfigPath: n.Path, Name: node.Name}, cfg, node.log())
	if err == nil {
		n.atClose(func() error { servers.Close(); return nil })
	}
	return servers, err
}

func (node *Node) reread() (*config.Spec, error) {
	plan, err := config.LoadNetwork(node.network.Path, namespace.HasIPv6(), node.network.Keys)
	if err != nil {
		return nil, err
	}
	running := node.network.Plan
	now := plan.Find(node.Name)
	switch {
	case !plan.IsSameLab(running):
		return nil, errors.New("a change to the nodes, their addresses or programs, the groups, the latency matrix or the lab's steps needs a new lab")
	case now.Config == nil:
		return now.CarrierConfig()
	}
	return now.Config, nil
}

// Done is closed when the network is, or has failed.
func (n *Network) Done() <-chan struct{} { return n.ctx.Done() }

// Interrupt makes Start return. The network still has to be closed.
func (n *Network) Interrupt() { n.stop() }

// Find returns nil if no node has that name.
func (n *Network) Find(name string) *Node {
	return n.built(n.Plan.Find(name))
}

func (n *Network) built(planned *config.Node) *Node {
	for _, node := range n.Nodes {
		if node.Node == planned {
			return node
		}
	}
	return nil
}

func (n *Network) atClose(closer func() error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.closers = append(n.closers, closer)
}

// Close ends the commands and the routers, and returns why any of those has failed. The devices go with the namespaces.
func (n *Network) Close() error {
	n.stop()
	err := n.group.Wait()
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, closer := range slices.Backward(n.closers) {
		err = errors.Join(err, closer())
	}
	for _, node := range n.Nodes {
		err = errors.Join(err, node.devices.Close(true))
		node.Namespace.Close()
	}
	_ = n.hosts.Close() // holds no data to lose, and may be nil
	n.Switch.Close()
	return err
}
