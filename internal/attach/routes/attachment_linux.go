package routes

import (
	"context"
	"errors"

	"qrouter/internal/attach"
	"qrouter/internal/attach/guard"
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

// Attach creates the TUN devices, and changes nothing else. With a state file, guard rules stay
// after the router stops, so that the host does not reset the LAN hosts' connections.
func Attach(r attach.Request, s *machine.Snapshot, journal *machine.Journal) (*Attachment, error) {
	ctx, stop := context.WithCancel(context.Background())
	g := &gateway{kernelSides: r.Sides, guarded: r.Config.State.File != "", journal: journal, bound: newPortSockets(), warn: r.Warn}
	g.guard = guard.New(ctx, journal, r.Warn, r.Changed)
	g.gro = machine.GRO{Journal: journal, Warn: r.Warn, Offload: r.Config.Sides[0].Device.Offload}
	a := &Attachment{gateway: g, stopWatching: stop}
	err := machine.Watch(ctx, r.Changed)
	if err == nil {
		g.Sides, err = machine.FindSides(s, r.Config)
	}
	if err == nil {
		// Creating the devices proves that no other router is running, so any rules on the host are
		// leftovers.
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

// Sync implements attach.Attachment.
func (a *Attachment) Sync(cfg router.Config) (router.Config, error) {
	if err := a.devices.Restore(a.warn); err != nil {
		return cfg, err
	}
	return a.sync(cfg)
}

// Activate implements attach.Gateway. It has nothing to do, since the first Sync installs the rules.
func (*Attachment) Activate() {}

// Close keeps the guard rules while there may be saved connections to protect. A failed start keeps
// them only if it found them there.
func (a *Attachment) Close(served bool) error {
	a.stopWatching()
	keepGuard := a.inherited
	if served {
		keepGuard = a.guarded
	}
	return errors.Join(a.close(keepGuard), a.guard.Close(false), a.devices.Close(served))
}

// Remains reports whether a gateway has left rules on this host, or has left it without the rule
// for local addresses.
func Remains() bool {
	rules, _, _ := installedRules() // a kernel that cannot list them has none
	return len(rules) > 0 || LacksLocalRule()
}

// Remove removes the rules of a gateway that no longer runs, and restores the sysctls that only
// this mode needs.
func Remove(journal *machine.Journal) (err error) {
	if Remains() {
		err = installRules(nil)
	}
	return errors.Join(err, journal.Undo(reservedPorts), journal.Undo(earlyDemux))
}
