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

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"qrouter/internal/attach"
	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/daemon"
	"qrouter/internal/daemon/control"
	"qrouter/internal/linux/namespace"
)

// Options say what a network has beside its nodes.
type Options struct {
	Log zerolog.Logger
	// Path is the file to reload. With one, each router has its [control], and a socket under its name.
	Path string
	// Switch is used, and closed, in place of a new namespace.
	Switch *namespace.Net
	// Contained says that the processes in the hosts end with this one by other means.
	Contained bool
}

// Network is a lab that has been built.
type Network struct {
	Options
	Plan  *config.Network
	Nodes []*Node // as in the plan

	ctx     context.Context
	stop    context.CancelFunc
	group   *errgroup.Group
	hosts   *os.File // in memory, for /etc/hosts
	cleaner func() error
	mu      sync.Mutex // for closers
	closers []func() error
}

// Node is a host or a router.
type Node struct {
	*config.Node
	// Namespace is nil for a router, and Daemon for a host without a link of its own.
	Namespace *namespace.Net
	Daemon    *daemon.Daemon

	network *Network
	devices tun.Devices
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
		n.Nodes = append(n.Nodes, &Node{Node: node, network: n, devices: tun.Devices{}})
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
	seed, announceSeed := n.chooseSeed()
	for _, node := range n.Nodes {
		if node.Config == nil {
			continue
		}
		opened := func(attach.Request) (attach.Attachment, error) { return node.devices, nil }
		node.Daemon, err = daemon.Open(node.Config, daemon.Options{
			Source: daemon.Source{Path: n.Path, Read: node.reread}, Log: node.log(),
			Openers: daemon.Openers{config.TUN: opened}, KnownNames: namesOf(plan, node.Node), Services: node.services,
			SharesTerminal: n.Path != "", Seed: seed.ForNode(node.Name), AnnounceSeed: announceSeed,
		})
		if err != nil {
			return nil, err
		}
	}
	return n, nil
}

// chooseSeed returns the lab's seed, and a function that tells the user of it once if it was drawn.
func (n *Network) chooseSeed() (seed config.Seed, announce func()) {
	if n.Plan.Seed != nil {
		return *n.Plan.Seed, func() {}
	}
	seed = config.DrawSeed()
	return seed, sync.OnceFunc(func() {
		n.Log.Info().Msgf("drew the seed %d: to repeat this run's random impairments, write seed = %[1]d at the top of the lab's file", seed)
	})
}

func (node *Node) log() zerolog.Logger {
	return node.network.Log.With().Str("node", node.Name).Logger()
}

// Start runs the routers, and begins their scenarios.
func (n *Network) Start() error {
	for _, node := range n.Nodes {
		if node.Daemon == nil {
			continue
		}
		servers, err := node.listen()
		if err == nil {
			err = node.Daemon.Start(n.ctx, servers)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", node.Name, err)
		}
		n.group.Go(node.Daemon.Wait)
	}
	return nil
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
	plan, err := config.LoadNetwork(node.network.Path, namespace.HasIPv6())
	if err != nil {
		return nil, err
	}
	sameCommand := func(a, b *config.Node) bool { return slices.Equal(a.Run, b.Run) }
	running := node.network.Plan
	now := plan.Find(node.Name)
	if now == nil || now.Config == nil || plan.String() != running.String() || !slices.EqualFunc(plan.Nodes, running.Nodes, sameCommand) {
		return nil, errors.New("a change to the nodes, their addresses or their run commands needs a new lab")
	}
	return now.Config, nil
}

// Done is closed when the network is, or a router has failed.
func (n *Network) Done() <-chan struct{} { return n.ctx.Done() }

// Find returns nil if no node has that name.
func (n *Network) Find(name string) *Node {
	wanted := n.Plan.Find(name)
	for _, node := range n.Nodes {
		if node.Node == wanted {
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
	for _, closer := range n.closers {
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
