// Package gateway chooses between the two ways to attach real interfaces, hands
// the host from one to the other, and cleans up after both.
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
	"qrouter/internal/attach/machine"
	"qrouter/internal/attach/routes"
	"qrouter/internal/attach/wire"
	"qrouter/internal/config"
	"qrouter/internal/linux/firewall"
	"qrouter/router"
)

// routesDevices matches the devices of routes, one by one or with a wildcard.
var routesDevices = regexp.MustCompile(config.StandInPrefix + `(\x00|\+|wan|lan)`)

// Choose returns the way for a gateway's config, and why.
func Choose(cfg *config.Config) (mode config.AttachMode, why string, err error) {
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
		return 0, "", fmt.Errorf(`there can be no wire: %w; or set wan.attach = "routes"`, probeErr)
	case probeErr != nil:
		return config.Routes, "there can be no wire: " + probeErr.Error(), nil //nolint:nilerr // routes need none
	case cfg.Attach == config.AttachWire:
		return config.Wire, "the config asks for it", nil
	}
	switch rules, err := firewall.Read(); {
	case err != nil:
		return config.Routes, "the firewall may be made for routes: " + err.Error(), nil //nolint:nilerr // routes need no reading
	case rules.MentionsInterface(routesDevices):
		return config.Routes, "the host's firewall names " + config.StandInPrefix + " devices, which only routes forward through", nil
	case rules.LegacyUnread:
		return config.Routes, `the firewall may be made for routes, and iptables-legacy's rules cannot be read: if not, set wan.attach = "wire"`, nil
	}
	return config.Wire, "the host allows it", nil
}

// Attach is the attach.Opener of both ways.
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
	rulesRemain := routes.Remains()
	journal := machine.OpenJournal(rulesRemain || wire.Remains(s))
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

// modeSwitch removes what the other way has left, once its own guards stand.
type modeSwitch struct {
	attach.Gateway
	removeOther   func() error
	removePending bool
}

func (t *modeSwitch) Begin() {
	t.Gateway.Begin()
	t.removePending = true
}

func (t *modeSwitch) Sync(cfg router.Config) (router.Config, error) {
	cfg, err := t.Gateway.Sync(cfg)
	if err == nil && t.removePending {
		t.removePending, err = false, t.removeOther()
	}
	return cfg, err
}

// Running returns the way of the gateway that runs on this host.
func Running(s *machine.Snapshot) (mode config.AttachMode, running bool) {
	if s.Link(config.StandInPrefix+config.HostName) != nil {
		return config.Wire, true
	}
	return config.Routes, slices.ContainsFunc(s.Links, func(l netlink.Link) bool {
		return l.Attrs().Name == config.StandInName(0) || l.Type() == "tuntap" && strings.HasPrefix(l.Attrs().Name, config.StandInPrefix+"lan")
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
	found = routes.Remains() || wire.Remains(s)
	if found {
		journal := machine.OpenJournal(true)
		err = errors.Join(journal.Restore(), routes.Remove(journal), wire.Remove(s)) // forwarding ends before its guard
	}
	shapers, shaperErr := wire.RemoveShapers(s)
	if err = errors.Join(err, shaperErr); errors.Is(err, unix.EPERM) {
		err = errors.New("removing the rules and hooks needs CAP_NET_ADMIN: run as root")
	}
	return found || shapers, err
}
