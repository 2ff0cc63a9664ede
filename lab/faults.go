package lab

import (
	"context"
	"fmt"
	"syscall"

	"qrouter/internal/config"
	"qrouter/internal/network"
)

// Partition is `qrouter lab partition`. Each side is the name of a host, a group or a router, or several with commas
// between them. One side alone is parted from all other hosts.
func (l *Lab) Partition(sides ...string) error {
	return apply(l.network, config.Fault{Action: config.Partition, Targets: sides})
}

// PartitionOneWay drops only what each side sends to the later ones.
func (l *Lab) PartitionOneWay(sides ...string) error {
	return apply(l.network, config.Fault{Action: config.Partition, Targets: sides, OneWay: true})
}

// Heal ends the partitions between the sides, or with none all of them.
func (l *Lab) Heal(sides ...string) error {
	return apply(l.network, config.Fault{Action: config.Heal, Targets: sides})
}

// HealOneWay lets through what each side sends to the later ones.
func (l *Lab) HealOneWay(sides ...string) error {
	return apply(l.network, config.Fault{Action: config.Heal, Targets: sides, OneWay: true})
}

func apply(n *network.Network, f config.Fault) error {
	warning, err := n.Apply(context.Background(), f)
	if warning != "" {
		n.Log.Warn().Msg(warning)
	}
	return err
}

// Stop sends the signal to all processes of the host's run, and returns when they have ended. Those that outlive
// it by stop_timeout get SIGKILL. The host's addresses go on answering.
func (h *Host) Stop(signal syscall.Signal) error { return h.change(config.Stop, signal) }

// Start starts a run that has been stopped or has ended, and returns when it is ready.
func (h *Host) Start() error { return h.change(config.Start, 0) }

// Restart is Stop and then Start.
func (h *Host) Restart(signal syscall.Signal) error { return h.change(config.Restart, signal) }

// Pause freezes all processes of the host's run.
func (h *Host) Pause() error { return h.change(config.Pause, 0) }

// Resume undoes Pause.
func (h *Host) Resume() error { return h.change(config.Resume, 0) }

func (h *Host) change(action config.Action, signal syscall.Signal) error {
	return apply(h.network, config.Fault{Action: action, Targets: []string{h.node.Name}, Signal: signal})
}

// Stop switches the router off: it forwards nothing, and forgets its flows and port mappings.
func (r *Router) Stop() error { return r.change(config.Stop) }

// Start undoes Stop.
func (r *Router) Start() error { return r.change(config.Start) }

// Restart is Stop and then Start.
func (r *Router) Restart() error { return r.change(config.Restart) }

// Pause has the router forward nothing, but keep its flows.
func (r *Router) Pause() error { return r.change(config.Pause) }

// Resume undoes Pause.
func (r *Router) Resume() error { return r.change(config.Resume) }

func (r *Router) change(action config.Action) error {
	if !r.node.IsRouter {
		return fmt.Errorf("%s is a host's link, which cannot %s: use Lab.Host for its run, or set link.down", r.node.Name, action)
	}
	return apply(r.network, config.Fault{Action: action, Targets: []string{r.node.Name}})
}
