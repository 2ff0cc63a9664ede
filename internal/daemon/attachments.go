package daemon

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/attach"
	"qrouter/internal/attach/gateway"
	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/router"
)

// Openers has the opener of each attach mode.
type Openers map[config.AttachMode]attach.Opener

var usualOpeners = Openers{
	config.TUN:    tun.Attach,
	config.Routes: gateway.Attach,
	config.Wire:   gateway.Attach,
}

// attachments are those of all sides. Between Start and the end of Wait only the loop uses them.
type attachments struct {
	all []attach.Attachment
	// owners and devices have one entry for each side.
	owners  []attach.Attachment
	devices []router.Device
	// changed has a signal while the host's network may differ from the last sync.
	changed chan struct{}
	begun   bool
	log     zerolog.Logger
	// warnedMu guards warned, because attachments also warn from their own goroutines.
	warnedMu sync.Mutex
	warned   map[string]time.Time
}

// openAttachments opens all, or none.
func openAttachments(spec *config.Spec, own Openers, log zerolog.Logger) (*attachments, error) {
	openers := maps.Clone(usualOpeners)
	maps.Copy(openers, own)
	sidesOf := map[config.AttachMode][]int{}
	for i, side := range spec.Sides {
		sidesOf[side.Mode] = append(sidesOf[side.Mode], i)
	}
	a := &attachments{
		owners: make([]attach.Attachment, len(spec.Sides)), devices: make([]router.Device, len(spec.Sides)),
		changed: make(chan struct{}, 1), log: log, warned: map[string]time.Time{},
	}
	for _, mode := range slices.Sorted(maps.Keys(sidesOf)) {
		opened, err := openers[mode](attach.Request{Config: spec, Sides: sidesOf[mode], Warn: a.warn, Changed: func() { service.Signal(a.changed) }})
		if err != nil {
			return nil, errors.Join(err, a.close())
		}
		a.all = append(a.all, opened)
		for _, i := range sidesOf[mode] {
			a.owners[i] = opened
			a.devices[i], _ = opened.Side(i)
		}
	}
	return a, nil
}

// warn logs the same warning at most once in an hour, since each sync meets it again.
func (a *attachments) warn(warning string) {
	a.warnedMu.Lock()
	defer a.warnedMu.Unlock()
	maps.DeleteFunc(a.warned, func(_ string, at time.Time) bool { return time.Since(at) > time.Hour })
	if _, logged := a.warned[warning]; !logged {
		a.warned[warning] = time.Now()
		a.log.Warn().Msg(warning)
	}
}

// begin lets the next sync lead a gateway's packets into the router.
func (a *attachments) begin() {
	a.begun = true
	for _, each := range a.all {
		if g, ok := each.(attach.Gateway); ok {
			g.Activate()
		}
	}
}

// sync sets the host up for a config, and returns that with the host's addresses and routes.
func (a *attachments) sync(cfg router.Config) (_ router.Config, err error) {
	for _, each := range a.all {
		if cfg, err = each.Sync(cfg); err != nil {
			break
		}
	}
	return cfg, err
}

// sides returns them as the last sync found them.
func (a *attachments) sides() []service.Side {
	sides := make([]service.Side, len(a.owners))
	for i, owner := range a.owners {
		_, sides[i].Name = owner.Side(i)
		if g, ok := owner.(attach.Gateway); ok {
			sides[i].WaitingFor = g.Waiting(i)
		}
	}
	return sides
}

// kernelDrops may be called by any goroutine.
func (a *attachments) kernelDrops() map[string]uint64 {
	for _, each := range a.all {
		if g, ok := each.(attach.Gateway); ok {
			return g.KernelDrops()
		}
	}
	return nil
}

// bypass reports whether new packets now go past the router. Any goroutine may call it.
func (a *attachments) bypass() bool {
	for _, each := range a.all {
		if b, ok := each.(attach.Bypasser); ok {
			return b.Bypass()
		}
	}
	return false
}

func (a *attachments) close() (err error) {
	for _, each := range slices.Backward(a.all) {
		err = errors.Join(err, each.Close(a.begun))
	}
	return err
}
