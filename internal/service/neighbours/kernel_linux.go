package neighbours

import (
	"context"
	"errors"
	"net/netip"

	"qrouter/internal/attach/machine"
	"qrouter/nat"
)

// kernel is the cache of this machine.
type kernel struct {
	routes machine.LinkRoutes
	// withARP has the indexes of the interfaces on which hosts have MAC addresses.
	withARP []int
}

func (k *kernel) watch(ctx context.Context, changed func(nat.Neighbour), outdated func()) error {
	return errors.Join(machine.WatchNeighbours(ctx, changed, outdated), machine.WatchRoutes(ctx, outdated))
}

func (k *kernel) list(wan string) ([]nat.Neighbour, error) {
	s, err := machine.TakeSnapshot()
	if err != nil {
		return nil, err
	}
	k.routes = s.LinkRoutes(wan)
	k.withARP = s.LinksWithARP()
	return machine.Neighbours()
}

func (k *kernel) isOnLAN(n nat.Neighbour) bool { return k.routes.IsOnLink(n.Link, n.Addr) }

func (k *kernel) resolve(addr netip.Addr) (isAsked bool) {
	for _, link := range k.withARP {
		// A failure is as good as no answer: the packets go on by their address.
		if k.routes.IsOnLink(link, addr) && machine.ResolveNeighbour(link, addr) == nil {
			isAsked = true
		}
	}
	return isAsked
}
