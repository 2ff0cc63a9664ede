// Package attach says what a way for packets to reach the router has to offer.
// Each way is a package below it, and a line in package daemon.
//
// These packages may import config, linux and the core, and each other.
package attach

import (
	"qrouter/internal/config"
	"qrouter/router"
)

// An Opener sets up the sides that a config attaches in its way, all or nothing.
type Opener func(Request) (Attachment, error)

// Request is what an Opener gets.
type Request struct {
	Config *config.Config
	// Sides are the indexes of the sides to open.
	Sides []int
	// Warn logs a warning, unless it is one of the latest.
	Warn func(warning string)
	// Changed asks for a Sync. Any goroutine may call it, and it does not wait.
	Changed func()
}

// An Attachment holds the sides of one Request. It is not safe for concurrent use.
type Attachment interface {
	// Side returns a side's device, and the name by which its user knows it.
	Side(index int) (device router.Device, name string)
	// Sync sets the machine up for a config, and returns that with what the machine
	// has now. The first call comes before the router runs.
	Sync(router.Config) (router.Config, error)
	// Close comes after the router has stopped. served is false if the start failed.
	Close(served bool) error
}

// A Gateway is an Attachment of real interfaces, which may come and go. Side's names may change with them.
type Gateway interface {
	Attachment
	// Begin lets the next Sync lead packets into the router. It comes when nothing else can fail the start.
	Begin()
	// Waiting says what a side lacked at the last Sync, or is "".
	Waiting(index int) string
}
