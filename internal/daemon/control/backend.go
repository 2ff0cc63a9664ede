package control

import (
	"context"
	"iter"
	"net/netip"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/internal/service/autorate"
	"qrouter/internal/service/history"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

// Backend is what the servers ask.
type Backend struct {
	Router
	Daemon
	// History is nil if none is kept.
	History *history.Service
}

// Router is the part of router.Router that shows and changes flows. It leaves out the config, which only the daemon changes.
type Router interface {
	Stats() router.Stats
	Flows() iter.Seq[nat.Record]
	Groups() []router.Group
	Accounts() []nat.Account
	Tap(snapLen int, dropsOnly bool) *router.Tap
	// These three return how many of the flows they have changed.
	Reset([]packet.Flow) int
	Forget([]packet.Flow) int
	Rebind([]packet.Flow) int
}

// Daemon has the config and the services.
type Daemon interface {
	// Snapshot and Report do not wait.
	Snapshot() *service.Snapshot
	Report() Report
	// Reload and Set change nothing if they fail, as they do when ctx is done first.
	Reload(ctx context.Context) error
	Set(ctx context.Context, change config.Change) error
	// Rules returns what each of the Snapshot's rules has matched.
	Rules(ctx context.Context) (snapshot *service.Snapshot, hits []qdisc.Count, err error)
	// RemoveLeases ends those that are chosen, and returns how many.
	RemoveLeases(chosen func(service.Lease) bool) (int, error)
	// Tune is that of autorate.Service.
	Tune(ctx context.Context, reflectors []netip.Addr, report func(autorate.Progress) bool) error
}

// Report is what the services have to show at one moment.
type Report struct {
	service.Status
	Findings        []service.Finding
	DroppedLogLines uint64
	// KernelDrops are those of attach.Gateway.
	KernelDrops map[string]uint64
}
