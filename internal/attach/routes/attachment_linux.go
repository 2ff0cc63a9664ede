package routes

import (
	"context"
	"errors"

	"qrouter/internal/attach"
	"qrouter/internal/attach/machine"
	"qrouter/internal/attach/tun"
	"qrouter/router"
)

// Attachment implements attach.Gateway.
type Attachment struct {
	*gateway
	devices      tun.Devices
	stopWatching context.CancelFunc
}

// Attach changes nothing but its own devices. With a state file, LAN hosts'
// connections are protected from the host while no router runs.
func Attach(r attach.Request, s *machine.Snapshot, journal *machine.Journal) (*Attachment, error) {
	ctx, stop := context.WithCancel(context.Background())
	g := &gateway{kernelSides: r.Sides, guarded: r.Config.State.File != "", journal: journal, bound: newPortSockets(), warn: r.Warn}
	a := &Attachment{gateway: g, stopWatching: stop}
	err := machine.Watch(ctx, r.Changed)
	if err == nil {
		g.Sides, err = machine.FindSides(s, r.Config)
	}
	if err == nil {
		// Only with these is it sure that the rules on the host are no running router's.
		a.devices, err = tun.OpenAll(r)
	}
	if err != nil {
		stop()
		return nil, err
	}
	rules, _, _ := installedRules() // if they cannot be listed, the first Sync says so
	g.inherited = len(rules) > 0
	return a, nil
}

// Side implements attach.Attachment.
func (a *Attachment) Side(index int) (router.Device, string) { return a.devices[index], a.Name(index) }

// Begin implements attach.Gateway. The rules are there from the first Sync.
func (*Attachment) Begin() {}

// Close keeps the guard while there may be connections to guard: a start that fails leaves what it found.
func (a *Attachment) Close(served bool) error {
	a.stopWatching()
	keepGuard := a.inherited
	if served {
		keepGuard = a.guarded
	}
	return errors.Join(a.close(keepGuard), a.devices.Close(served))
}

// Remains reports whether a gateway has left rules on this host, or the host without its first one.
func Remains() bool {
	rules, _, _ := installedRules() // a kernel that cannot list them has none
	return len(rules) > 0 || LacksLocalRule()
}

// Remove takes away the rules of a gateway that no longer runs, and the sysctls that only they need.
func Remove(journal *machine.Journal) (err error) {
	if Remains() {
		err = installRules(nil)
	}
	return errors.Join(err, journal.Undo(reservedPorts), journal.Undo(earlyDemux))
}
