package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/packet"
)

// State is that of a router, or of a host's run.
type State string

// The states. A host without a run has none.
const (
	Running State = "running"
	Paused  State = "paused"
	Stopped State = "stopped"
	// Exited is for a run that has ended by itself.
	Exited State = "exited"
)

func (s State) allows(action config.Action) error {
	switch {
	case (action == config.Pause || action == config.Resume) && s != Running && s != Paused:
		return fmt.Errorf("it is %s, so it cannot %s: start it first", s, action)
	case action == config.Start && s == Paused:
		return errors.New("it is paused: resume it, or restart it")
	}
	return nil
}

// life is a node's State, and its program.
type life struct {
	// changing is held while the state changes, which does not include the wait until a program is ready.
	changing sync.Mutex

	mu      sync.Mutex // for all below
	state   State
	program *program
}

func (l *life) set(state State, p *program) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.state = state
	l.program = p
}

// State returns "" for a host without a run.
func (node *Node) State() State {
	state, _ := node.current()
	return state
}

func (node *Node) current() (State, *program) {
	l := &node.life
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.program != nil && isClosed(l.program.ended):
		return Exited, l.program
	case node.IsRouter:
		return cmp.Or(l.state, Running), nil
	case len(node.Run) > 0:
		return cmp.Or(l.state, Stopped), l.program
	}
	return "", nil
}

// change does one of config.NodeActions. It does nothing to a node that is in the wanted state already, and returns
// when a program that it has started is ready.
func (node *Node) change(ctx context.Context, f config.Fault) error {
	started, err := node.changeState(f)
	if err == nil && started != nil {
		err = started.waitUntilReady(ctx)
	}
	if err != nil && !errors.Is(err, ErrFailed) {
		return fmt.Errorf("%s: %w", node.Name, err)
	}
	return err
}

func (node *Node) changeState(f config.Fault) (started *program, err error) {
	node.life.changing.Lock()
	defer node.life.changing.Unlock()
	state, running := node.current()
	if err := state.allows(f.Action); err != nil {
		return nil, err
	}
	switch {
	case f.Action == config.Start && state == Running:
		return nil, nil
	case node.IsRouter:
		return nil, node.changeRouter(f.Action)
	case f.Action == config.Pause:
		node.life.set(Paused, running)
		return nil, running.pause()
	case f.Action == config.Resume:
		node.life.set(Running, running)
		running.resume()
		return nil, nil
	}
	if running != nil { // one that has exited may have left processes behind
		if err := running.stop(cmp.Or(f.Signal, syscall.SIGTERM)); err != nil {
			return nil, err
		}
		node.life.set(Stopped, nil)
	}
	if f.Action == config.Stop {
		return nil, nil
	}
	if started, err = node.launch(); err != nil {
		return nil, fmt.Errorf("cannot start run: %w", err)
	}
	node.life.set(Running, started)
	return started, nil
}

// changeRouter unplugs a router that is not to run. One that stops also loses what a real one keeps in memory.
func (node *Node) changeRouter(action config.Action) error {
	state := Running
	switch action {
	case config.Stop:
		state = Stopped
	case config.Pause:
		state = Paused
	}
	node.life.set(state, nil)
	err := node.network.Switch.Do(func() (err error) {
		for _, port := range node.ports {
			err = errors.Join(err, setPort(port, state == Running))
		}
		return err
	})
	if action != config.Stop && action != config.Restart {
		return err
	}
	var flows []packet.Flow
	for record := range node.Daemon.Router.Flows() {
		flows = append(flows, record.Flow)
	}
	node.Daemon.Router.Forget(flows)
	_, leaseErr := node.Daemon.RemoveLeases(func(service.Lease) bool { return true })
	return errors.Join(err, leaseErr)
}

// setPort runs in the switch's namespace.
func setPort(name string, up bool) error {
	link, err := netlink.LinkByName(name)
	switch {
	case err != nil:
		return fmt.Errorf("the switch's port %s: %w", name, err)
	case up:
		return netlink.LinkSetUp(link)
	}
	return netlink.LinkSetDown(link)
}
