// Package testbed sends traffic through a chain of routers in a lab.
// It may import traffic, network, and what network may.
package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"github.com/rs/zerolog"
	"github.com/vishvananda/netlink"

	"qrouter/internal/config"
	"qrouter/internal/daemon"
	"qrouter/internal/network"
	"qrouter/internal/papers/traffic"
	"qrouter/internal/record"
)

// Router is one router on the path.
type Router struct {
	// Layers are as for config.Build. The testbed adds the sides.
	Layers []config.Layer
	MTU    int // 1500 if 0
}

// NewRouter returns one with the usual MTU.
func NewRouter(layers ...config.Layer) Router { return Router{Layers: layers} }

func routerName(i int) string { return fmt.Sprint("router", i) }

// plan puts each router behind the next. All but the last leave NAT off.
func plan(routers []Router) (*config.Network, error) {
	mtu := func(r Router) string { return strconv.Itoa(cmp.Or(r.MTU, 1500)) }
	nodes := []config.NodeSpec{
		{Name: "sender", Keys: config.Keys{"behind": routerName(0), "mtu": mtu(routers[0])}},
		{Name: "receiver", Keys: config.Keys{"mtu": mtu(routers[len(routers)-1])}},
	}
	for i, r := range routers {
		keys := config.Keys{"mtu": mtu(r), "hosts.identify": "address"}
		if i < len(routers)-1 {
			keys["behind"], keys["nat.enabled"] = routerName(i+1), "false"
		}
		nodes = append(nodes, config.NodeSpec{Name: routerName(i), IsRouter: true, Keys: keys, Layers: r.Layers})
	}
	return config.BuildNetwork(nodes, nil, false)
}

// Run needs namespace.Privileged. The traffic crosses the routers in order, as an upload. recorder may be nil.
func Run(ctx context.Context, recorder *record.Recorder, schedule traffic.Schedule, sources []traffic.Source, routers ...Router) (results []traffic.Result, err error) {
	err = With(ctx, recorder, routers, func(ctx context.Context, path traffic.Path, _ *daemon.Daemon) (err error) {
		results, err = traffic.Run(ctx, path, schedule, sources)
		return err
	})
	return results, err
}

// With keeps the routers running while use does, which gets the first.
func With(ctx context.Context, recorder *record.Recorder, routers []Router, use func(context.Context, traffic.Path, *daemon.Daemon) error) (err error) {
	nodes, err := plan(routers)
	if err != nil {
		return err
	}
	lab, err := network.Open(nodes, network.Options{Log: zerolog.Nop(), Recorder: recorder})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lab.Close()) }()
	sender, receiver := lab.Find("sender"), lab.Find("receiver")
	path := traffic.Path{From: sender.Namespace, To: receiver.Namespace, Receiver: receiver.Addresses[0].Addr(), Hosts: []netip.Addr{sender.Addresses[0].Addr()}}
	if err := errors.Join(sender.Namespace.Do(func() error { return addHosts(&path) }), lab.Start()); err != nil {
		return err
	}
	return use(ctx, path, lab.Find(routerName(0)).Daemon)
}

// hosts is how many addresses the sender has, which the routers take for as many hosts.
const hosts = 10

func addHosts(path *traffic.Path) error {
	device, err := netlink.LinkByName(network.HostDevice)
	for i := 1; i < hosts && err == nil; i++ {
		path.Hosts = append(path.Hosts, path.Hosts[i-1].Next())
		err = netlink.AddrAdd(device, &netlink.Addr{IPNet: netlink.NewIPNet(path.Hosts[i].AsSlice())})
	}
	return err
}
