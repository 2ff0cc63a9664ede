package wire

import (
	"errors"
	"fmt"
	"slices"

	"qrouter/internal/attach"
	"qrouter/internal/attach/machine"
	"qrouter/internal/config"
	"qrouter/router"
)

// shaperPrefixes begin the names of a shaper's two TUN devices, which end with the index of the
// shaped interface.
var shaperPrefixes = [...]string{config.TUNPrefix + "out", config.TUNPrefix + "in"}

func shaperDevice(side, index int) string { return fmt.Sprint(shaperPrefixes[side], index) }

// Shape is an attach.Opener for a config from config.LoadShape. It changes no sysctl, and its hooks
// pass everything once the shaper has ended.
func Shape(r attach.Request) (attach.Attachment, error) {
	s, err := machine.TakeSnapshot()
	if err != nil {
		return nil, err
	}
	name := r.Config.Sides[0].Interface.Name
	link := s.Link(name)
	switch {
	case link == nil:
		return nil, fmt.Errorf("there is no interface %s; there are %s", name, s.Inventory())
	case link.Index == loopback.index:
		return nil, errors.New("the loopback interface cannot be shaped: run the programs under `qrouter exec --loopback`")
	case s.Link(shaperDevice(0, link.Index)) != nil:
		return nil, fmt.Errorf("%s is being shaped already: stop that `qrouter shape` first", name)
	case slices.Contains(hooked(s, gatewayOwner), link.Index):
		return nil, fmt.Errorf("%s is a gateway's: set the link in its config, or stop it and run `qrouter down`", name)
	}
	if err := checkShapeable(name); err != nil {
		return nil, err
	}
	if err := Probe(s, name); err != nil {
		return nil, err
	}
	cfg := *r.Config
	cfg.Sides = slices.Clone(cfg.Sides)
	r.Config = &cfg
	for side := range cfg.Sides {
		cfg.Sides[side].Device.Name = shaperDevice(side, link.Index)
	}
	a, err := Attach(r, s, nil)
	if err != nil {
		return nil, err
	}
	a.hooks.owner = shaperOwner
	return shaper{a}, nil
}

func checkShapeable(name string) error {
	if err := CheckTransmit(name); err != nil {
		return fmt.Errorf("%w; shape the interface that carries its traffic instead", err)
	}
	return nil
}

// shaper warns if its interface is changed or recreated into one that Shape would refuse.
type shaper struct{ *Attachment }

// Sync implements attach.Attachment.
func (s shaper) Sync(cfg router.Config) (router.Config, error) {
	if err := checkShapeable(s.Names[0]); err != nil {
		s.warn(err.Error())
	}
	return s.Attachment.Sync(cfg)
}

// Bypass implements attach.Bypasser.
func (s shaper) Bypass() bool { return s.maps.devices.Delete(routerDevice) == nil }

// Shaped reports whether `qrouter shape` runs on an interface.
func Shaped(s *machine.Snapshot, name string) bool {
	return s.Link(name) != nil && s.Link(shaperDevice(0, s.Link(name).Index)) != nil
}
