// Package gateway chooses between the two attach modes for real interfaces, tc/eBPF (package wire)
// and policy routing (package routes). It switches a host from one to the other, and cleans up
// after both.
//
// It may import the other packages of attach, config, linux and the core.
package gateway

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach"
	"qrouter/internal/attach/guard"
	"qrouter/internal/attach/machine"
	"qrouter/internal/attach/routes"
	"qrouter/internal/attach/wire"
	"qrouter/internal/config"
	"qrouter/internal/linux/firewall"
	"qrouter/router"
)

// routesDevices matches the TUN devices of the policy-routing mode in a firewall rule, by name or
// by wildcard.
var routesDevices = regexp.MustCompile(config.TUNPrefix + `(\x00|\+|wan|lan)`)

// Choose returns the attach mode for a gateway's config, and the reason for the user.
func Choose(cfg *config.Spec) (mode config.AttachMode, why string, err error) {
	if cfg.Attach == config.AttachRoutes {
		return config.Routes, "the config asks for it, or has a TUN side", nil
	}
	s, err := machine.TakeSnapshot()
	if err != nil {
		return 0, "", err
	}
	sides, err := machine.FindSides(s, cfg)
	if err != nil {
		return 0, "", err
	}
	switch probeErr := wire.Probe(s, sides.Names...); {
	case probeErr != nil && cfg.Attach == config.AttachWire:
		return 0, "", fmt.Errorf(`the tc/eBPF attachment cannot be used: %w; or set wan.attach = "routes"`, probeErr)
	case probeErr != nil:
		return config.Routes, "the tc/eBPF attachment cannot be used: " + probeErr.Error(), nil //nolint:nilerr // policy routing is the fallback
	case cfg.Attach == config.AttachWire:
		return config.Wire, "the config asks for it", nil
	}
	switch rules, err := firewall.Read(); {
	case err != nil:
		return config.Routes, "the firewall cannot be read, and may have rules for attach = \"routes\": " + err.Error(), nil //nolint:nilerr // policy routing is the fallback
	case rules.MentionsInterface(routesDevices):
		return config.Routes, "the host's firewall names " + config.TUNPrefix + " devices, so it was written for attach = \"routes\"", nil
	case rules.LegacyUnread:
		return config.Routes, `iptables-legacy's rules cannot be read, and may have been written for attach = "routes": if they were not, set wan.attach = "wire"`, nil
	}
	return config.Wire, "the host allows tc/eBPF", nil
}

// Attach is the attach.Opener of both modes.
func Attach(r attach.Request) (attach.Attachment, error) {
	s, err := machine.TakeSnapshot()
	if err != nil {
		return nil, err
	}
	for _, side := range r.Config.Sides {
		if wire.Shaped(s, side.Interface.Name) {
			return nil, fmt.Errorf("`qrouter shape` runs on %s: stop it first", side.Interface.Name)
		}
	}
	journal := machine.OpenJournal(remains(s))
	t := &modeSwitch{}
	if r.Config.Sides[r.Sides[0]].Mode == config.Wire {
		t.Gateway, err = wire.Attach(r, s, journal)
		t.removeOther = func() error { return routes.Remove(journal) }
	} else {
		t.Gateway, err = routes.Attach(r, s, journal)
		t.removeOther = func() error { return wire.Remove(s) }
	}
	if err != nil {
		return nil, err
	}
	return t, nil
}

// remains reports whether a gateway has rules, hooks or its nftables table on this host.
func remains(s *machine.Snapshot) bool { return routes.Remains() || wire.Remains(s) || guard.Remains() }

// modeSwitch removes what a run in the other mode has left, but only after its own mode has started
// to protect the LANs.
type modeSwitch struct {
	attach.Gateway
	removeOther   func() error
	removePending bool
}

func (t *modeSwitch) Activate() {
	t.Gateway.Activate()
	t.removePending = true
}

func (t *modeSwitch) Sync(cfg router.Config) (router.Config, error) {
	cfg, err := t.Gateway.Sync(cfg)
	if err == nil && t.removePending {
		t.removePending = false
		err = t.removeOther()
	}
	return cfg, err
}

// Running reports whether a gateway runs on this host, and in which mode.
func Running(s *machine.Snapshot) (mode config.AttachMode, running bool) {
	if s.Link(config.TUNPrefix+config.HostName) != nil {
		return config.Wire, true
	}
	return config.Routes, slices.ContainsFunc(s.Links, func(l netlink.Link) bool {
		return l.Attrs().Name == config.TUNName(0) ||
			l.Type() == "tuntap" && strings.HasPrefix(l.Attrs().Name, config.TUNPrefix+"lan")
	})
}

// Down removes all that a router has left on the host, and reports whether there was any.
func Down() (found bool, err error) {
	s, err := machine.TakeSnapshot()
	if err != nil {
		return false, err
	}
	if _, running := Running(s); running {
		return false, errors.New("a router is running here: stop it first")
	}
	found = remains(s)
	journal := machine.OpenJournal(found)
	found = found || journal.HasChanges()
	if found {
		// Forwarding is turned off before the rules and hooks that filter it are removed.
		err = errors.Join(journal.Restore(), routes.Remove(journal), wire.Remove(s), guard.Remove())
	}
	shapers, shaperErr := wire.RemoveShapers(s)
	if err = errors.Join(err, shaperErr); errors.Is(err, unix.EPERM) {
		err = errors.New("removing the rules and hooks needs CAP_NET_ADMIN: run as root")
	}
	return found || shapers, err
}
