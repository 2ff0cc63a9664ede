// Package attach defines the interface between the daemon and the attach modes, which are the ways
// in which packets reach the router. Each mode is a package below this one.
//
// These packages may import config, linux and the core, and each other.
package attach

import (
	"qrouter/internal/config"
	"qrouter/router"
)

// An Opener sets up the sides that use one attach mode. If it fails, it leaves nothing behind.
type Opener func(Request) (Attachment, error)

// Request is what an Opener gets.
type Request struct {
	Config *config.Spec
	// Sides are the indexes of the sides to open.
	Sides []int
	// Warn logs a warning, unless the same one was logged recently. Any goroutine may call it.
	Warn func(warning string)
	// Changed requests a Sync. Any goroutine may call it, and it never blocks.
	Changed func()
}

// An Attachment holds the sides of one Request. It is not safe for concurrent use.
type Attachment interface {
	// Side returns a side's device, and the name to show to the user.
	Side(index int) (device router.Device, name string)
	// Sync configures the host for a config. It returns the config completed with the host's
	// current addresses, routes and MTUs. The first call comes before the router runs.
	Sync(router.Config) (router.Config, error)
	// Close is called after the router has stopped. served is false if the start failed.
	Close(served bool) error
}

// A Gateway is an Attachment to real interfaces, which may appear and disappear. The names that
// Side returns may change with them.
type Gateway interface {
	Attachment
	// Activate allows the next Sync to redirect packets into the router. It is called once nothing
	// else can fail the start, so that a failed start does not interrupt traffic.
	Activate()
	// Waiting says what a side was missing at the last Sync, or returns "".
	Waiting(index int) string
	// KernelDrops counts by cause the packets that were dropped before or after the router: by the
	// hooks, the nftables table and the TUN devices' queues. Any goroutine may call it until Close.
	KernelDrops() map[string]uint64
}

// A Bypasser is an Attachment whose traffic can go on without the router.
type Bypasser interface {
	// Bypass lets new packets go past the router, and still delivers what the router writes. It reports whether that
	// has worked. Any goroutine may call it until Close.
	Bypass() bool
}
