// Package testbed sends traffic through routers in namespaces that nothing else can see.
// It may import traffic, daemon, and what daemon may.
package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"github.com/rs/zerolog"
	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"

	"qrouter/internal/config"
	"qrouter/internal/daemon"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/papers/traffic"
)

// Router is one router on the path.
type Router struct {
	// Layers are as for config.Build. The testbed adds the sides.
	Layers []config.Layer
	MTU    int // 1500 if 0
}

// NewRouter returns one with the usual MTU.
func NewRouter(layers ...config.Layer) Router { return Router{Layers: layers} }

// build gives the i-th router two networks of its own. All but the last leave NAT off.
func (r Router) build(i int, lan, wan *namespace.Net, last bool) (*config.Config, error) {
	side := func(name string, subnet int, space *namespace.Net) config.Keys {
		return config.Keys{"tun": name, "address": fmt.Sprintf("10.%d.%d.1/24", i, subnet), "netns": space.Path(), "mtu": strconv.Itoa(cmp.Or(r.MTU, 1500))}
	}
	layers := slices.Concat([]config.Layer{config.Values(config.Keys{"nat.enabled": strconv.FormatBool(last)})}, r.Layers,
		[]config.Layer{config.Tables("lan", side("lan", 0, lan)), config.Values(side("wan", 1, wan).Under("wan"))})
	if i > 0 {
		layers = append(layers, config.Tables("route", config.Keys{"to": "10.0.0.0/24", "via": "lan"}))
	}
	return config.Build(layers...)
}

// Run needs namespace.Privileged. The traffic crosses the routers in order, as an upload.
func Run(ctx context.Context, schedule traffic.Schedule, sources []traffic.Source, routers ...Router) (results []traffic.Result, err error) {
	err = With(ctx, routers, func(ctx context.Context, path traffic.Path, _ []*daemon.Daemon) (err error) {
		results, err = traffic.Run(ctx, path, schedule, sources)
		return err
	})
	return results, err
}

// With keeps the routers running while use does.
func With(ctx context.Context, routers []Router, use func(context.Context, traffic.Path, []*daemon.Daemon) error) (err error) {
	spaces := make([]*namespace.Net, len(routers)+1)
	for i := range spaces {
		if spaces[i], err = namespace.New(); err != nil {
			return err
		}
		defer spaces[i].Close()
	}
	daemons := make([]*daemon.Daemon, len(routers))
	for i, r := range routers {
		if i > 0 {
			if err := spaces[i].Do(enableForwarding); err != nil {
				return err
			}
		}
		cfg, err := r.build(i, spaces[i], spaces[i+1], i == len(routers)-1)
		if err != nil {
			return err
		}
		cfg.Router.Punctual = false // many labs may share the processors
		if daemons[i], err = daemon.Open(cfg, zerolog.Nop(), nil); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, daemons[i].Close()) }()
	}

	path := traffic.Path{From: spaces[0], To: spaces[len(routers)], Receiver: netip.AddrFrom4([4]byte{10, byte(len(routers) - 1), 1, 2})}
	if err := spaces[0].Do(func() error { return addHosts(&path) }); err != nil {
		return err
	}

	ctx, finish := context.WithCancel(ctx)
	group, ctx := errgroup.WithContext(ctx)
	for _, d := range daemons {
		group.Go(func() error { return d.Run(ctx) })
	}
	group.Go(func() error {
		defer finish()
		return use(ctx, path, daemons)
	})
	return group.Wait()
}

// hosts is how many addresses the sender has, which the routers take for as many hosts.
const hosts = 10

func addHosts(path *traffic.Path) error {
	device, err := netlink.LinkByName("lan")
	for i := byte(0); i < hosts && err == nil; i++ {
		path.Hosts = append(path.Hosts, netip.AddrFrom4([4]byte{10, 0, 0, 2 + i}))
		if i > 0 { // the first is the router's peer
			err = netlink.AddrAdd(device, &netlink.Addr{IPNet: netlink.NewIPNet(path.Hosts[i].AsSlice())})
		}
	}
	return err
}

func enableForwarding() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0) }
