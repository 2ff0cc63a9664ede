package lab

import (
	"context"
	"fmt"
	"strings"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/network"
)

// Set is `qrouter set`: it takes words such as "link.delay=30ms", all or none, and returns once they hold.
func (r *Router) Set(pairs ...string) error { return set(r.node, 0, pairs) }

// SetFor is `qrouter set --for`: Set for a time, after which the earlier values are back.
func (r *Router) SetFor(d time.Duration, pairs ...string) error { return setFor(r.node, d, pairs) }

// Unset drops keys that were set, or with none all of them.
func (r *Router) Unset(keys ...string) error { return unset(r.node, keys) }

// Set is Router.Set for a host. Every host takes "carrier.NAME=false", and one with a link takes that link's keys.
func (h *Host) Set(pairs ...string) error { return set(h.node, 0, pairs) }

// SetFor is Router.SetFor for a host.
func (h *Host) SetFor(d time.Duration, pairs ...string) error { return setFor(h.node, d, pairs) }

// Unset is Router.Unset for a host.
func (h *Host) Unset(keys ...string) error { return unset(h.node, keys) }

func setFor(node *network.Node, d time.Duration, pairs []string) error {
	if d <= 0 {
		return fmt.Errorf("a change cannot hold for %v: give a time above 0", d)
	}
	return set(node, d, pairs)
}

func set(node *network.Node, d time.Duration, pairs []string) error {
	keys := config.Keys{}
	for _, pair := range pairs {
		key, value, isPair := strings.Cut(pair, "=")
		if !isPair {
			return fmt.Errorf("%q is not KEY=VALUE: write it like link.delay=30ms", pair)
		}
		keys[strings.TrimSpace(key)] = strings.TrimSpace(value)
	}
	return change(node, config.Change{Set: keys, For: d})
}

func unset(node *network.Node, keys []string) error {
	return change(node, config.Change{Reset: len(keys) == 0, Unset: keys})
}

func change(node *network.Node, c config.Change) error {
	d, err := node.Settings()
	if err != nil {
		return err
	}
	return d.Set(context.Background(), c)
}
