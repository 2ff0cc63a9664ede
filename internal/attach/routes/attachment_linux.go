package routes

import (
	"context"
	"errors"

	"qrouter/internal/attach"
	"qrouter/internal/attach/tun"
	"qrouter/router"
)

// attachment is a gateway, its devices, and a watch on the host's network.
type attachment struct {
	gateway      *gateway
	devices      tun.Devices
	stopWatching context.CancelFunc
	checked      bool // the firewall has been
}

// Attach is an attach.Opener.
func Attach(r attach.Request) (attach.Attachment, error) {
	ctx, stop := context.WithCancel(context.Background())
	a := &attachment{stopWatching: stop}
	err := watch(ctx, r.Changed) // first, so that no change is missed
	if err == nil {
		a.gateway, err = openGateway(r)
	}
	if err == nil {
		// Only with these is it sure that the rules on the host are no running router's.
		a.devices, err = tun.OpenAll(r)
	}
	if err != nil {
		stop()
		return nil, err
	}
	return a, nil
}

func (a *attachment) Side(index int) (router.Device, string) {
	return a.devices[index], a.gateway.interfaces[index]
}

func (a *attachment) Sync(cfg router.Config) (router.Config, error) {
	cfg, err := a.gateway.sync(cfg)
	if err == nil && !a.checked {
		a.checked, err = true, a.gateway.checkFirewall(a.devices)
	}
	return cfg, err
}

// Close keeps the guard while there may be connections to guard: a start that fails leaves what it found.
func (a *attachment) Close(served bool) error {
	a.stopWatching()
	keepGuard := a.gateway.inherited
	if served {
		keepGuard = a.gateway.guarded
	}
	return errors.Join(a.gateway.close(keepGuard), a.devices.Close(served))
}
