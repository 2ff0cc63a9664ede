package daemon

import (
	"net/netip"

	"github.com/rs/zerolog"

	"qrouter/internal/attach/machine"
	"qrouter/internal/control"
	"qrouter/packet"
)

func (d *Daemon) logStart() {
	log := d.log
	view := d.View()
	cfg, names := view.Config, view.Names
	for i, side := range view.Now.Sides {
		if view.Waiting[i] != "" {
			d.logWaiting(view, i)
		}
		if !side.Address.IsValid() {
			continue
		}
		event := log.Info().Str("name", names[i])
		for key, address := range map[string]netip.Prefix{"address": side.Address, "address6": side.Address6} {
			if address.IsValid() {
				event.Stringer(key, address)
			}
		}
		if namespace := cfg.Sides[i].Device.Namespace; namespace != "" {
			event.Str("netns", namespace)
		}
		event.Msg("side up")
	}
	event := log.Info().Bool("nat", cfg.Router.NAT.Address.IsValid())
	for direction := range packet.NumDirections {
		rate := "unshaped"
		if shaper := cfg.Router.Pipelines[direction].Shaper; shaper.Trace != nil {
			rate = "trace"
		} else if shaper.Rate != 0 {
			rate = shaper.Rate.String()
		}
		event.Str(direction.String(), rate)
	}
	event.Msg("running")
}

func (d *Daemon) logWaiting(view control.View, side int) {
	event := d.log.Warn().Str("name", view.Names[side])
	if s, err := machine.TakeSnapshot(); err == nil && s.Link(view.Names[side]) == nil {
		event.Str("interfaces", s.Inventory()) // the name may be a mistake
	}
	event.Msg("waiting for " + view.Waiting[side])
}

func (d *Daemon) logChanges(before, now control.View) {
	if was, is := before.Now.Sides[0].Address, now.Now.Sides[0].Address; is != was && is.IsValid() {
		d.log.Info().Stringer("address", is).Msg("the WAN has a new address")
	} else if is != was {
		d.log.Warn().Msg("the WAN has lost its address")
	}
	for i, waiting := range now.Waiting {
		if waiting != before.Waiting[i] && waiting == "" {
			d.log.Info().Str("name", now.Names[i]).Stringer("address", now.Now.Sides[i].Address).Msg("side up")
		} else if waiting != before.Waiting[i] {
			d.logWaiting(now, i)
		}
	}
}

func (d *Daemon) logStop() {
	log, stats := d.log, d.Stats()
	for direction := range packet.NumDirections {
		for class := range packet.NumClasses {
			s := &stats.Pipelines[direction][class]
			if s.Offered.Packets == 0 {
				continue
			}
			drops := dropsDict(&s.Drops)
			if s.RedundantAcks > 0 {
				drops.Uint64(packet.RedundantAck.String(), s.RedundantAcks)
			}
			log.Info().Stringer("direction", direction).Stringer("class", class).
				Uint64("offered", s.Offered.Packets).Uint64("sent", s.Sent.Packets).Uint64("queued", s.Queued+s.InFlight).
				Uint64("ecn_marks", s.ECNMarks).Dict("drops", drops).Msg("class totals")
		}
	}
	drops := dropsDict(&stats.Drops)
	for i, n := range stats.Blocks {
		if n > 0 {
			drops.Uint64((packet.NumCauses + packet.Cause(i)).String(), n)
		}
	}
	log.Info().Uint64("received", stats.Received.Packets).Uint64("sent", stats.Sent.Packets).Dict("drops", drops).Msg("stopped")
}

func dropsDict(drops *packet.Drops) *zerolog.Event {
	dict := zerolog.Dict()
	for cause := range packet.NumCauses {
		if drops[cause] > 0 {
			dict.Uint64(cause.String(), drops[cause])
		}
	}
	return dict
}
