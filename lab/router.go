package lab

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/network"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

// Router is a router, or a host's own link.
type Router struct{ node *network.Node }

// Addr returns the IPv4 address of its WAN.
func (r *Router) Addr() netip.Addr { return r.node.Addresses[0].Addr() }

// Set is `qrouter set`: it takes words such as "link.delay=30ms", all or none, and returns once they hold.
func (r *Router) Set(pairs ...string) error { return r.set(0, pairs) }

// SetFor is `qrouter set --for`: Set for a time, after which the earlier values are back.
func (r *Router) SetFor(d time.Duration, pairs ...string) error {
	if d <= 0 {
		return fmt.Errorf("a change cannot hold for %v: give a time above 0", d)
	}
	return r.set(d, pairs)
}

func (r *Router) set(d time.Duration, pairs []string) error {
	keys := config.Keys{}
	for _, pair := range pairs {
		key, value, isPair := strings.Cut(pair, "=")
		if !isPair {
			return fmt.Errorf("%q is not KEY=VALUE: write it like link.delay=30ms", pair)
		}
		keys[strings.TrimSpace(key)] = strings.TrimSpace(value)
	}
	return r.node.Daemon.Set(context.Background(), config.Change{Set: keys, For: d})
}

// Unset drops keys that were set, or with none all of them.
func (r *Router) Unset(keys ...string) error {
	return r.node.Daemon.Set(context.Background(), config.Change{Reset: len(keys) == 0, Unset: keys})
}

// Stats returns its counters.
func (r *Router) Stats() router.Stats { return r.node.Daemon.Router.Stats() }

// Flows returns those in its table.
func (r *Router) Flows() []nat.Record { return slices.Collect(r.node.Daemon.Router.Flows()) }

// Reset breaks TCP flows off at both ends. As Forget and Rebind, it takes some of Flows, and returns how many it has changed.
func (r *Router) Reset(flows ...nat.Record) int { return r.node.Daemon.Router.Reset(keysOf(flows)) }

// Forget ends flows in silence, as a NAT's timeout does.
func (r *Router) Forget(flows ...nat.Record) int { return r.node.Daemon.Router.Forget(keysOf(flows)) }

// Rebind gives flows new WAN ports.
func (r *Router) Rebind(flows ...nat.Record) int { return r.node.Daemon.Router.Rebind(keysOf(flows)) }

func keysOf(records []nat.Record) (flows []packet.Flow) {
	for _, record := range records {
		flows = append(flows, record.Flow)
	}
	return flows
}
