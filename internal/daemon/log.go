package daemon

import (
	"maps"
	"slices"
	"sync"

	"github.com/rs/zerolog"

	"qrouter/internal/attach/machine"
	"qrouter/internal/service"
	"qrouter/packet"
	"qrouter/router"
)

func logStart(log *zerolog.Logger, snapshot *service.Snapshot) {
	spec := snapshot.Spec
	for i, side := range snapshot.Router.Sides {
		if snapshot.Sides[i].WaitingFor != "" {
			logWaiting(log, snapshot.Sides[i])
		}
		if !side.Address.IsValid() {
			continue
		}
		event := log.Info().Str("name", snapshot.Sides[i].Name).Stringer("address", side.Address)
		if side.Address6.IsValid() {
			event.Stringer("address6", side.Address6)
		}
		if namespace := spec.Sides[i].Device.Namespace; namespace != "" {
			event.Str("netns", namespace)
		}
		event.Msg("side up")
	}
	event := log.Info().Bool("nat", spec.Router.NAT.Address.IsValid())
	for direction := range packet.NumDirections {
		shaper := spec.Router.Pipelines[direction].Shaper
		rate := "unshaped"
		if shaper.Trace != nil {
			rate = "trace"
		} else if shaper.Rate != 0 {
			rate = shaper.Rate.String()
		} else if netem := spec.Router.Pipelines[direction].Line.Netem; netem.Rate != 0 {
			rate = netem.Rate.String()
		}
		event.Str(direction.String(), rate)
	}
	event.Msg("running")
}

func logWaiting(log *zerolog.Logger, side service.Side) {
	event := log.Warn().Str("name", side.Name)
	if host, err := machine.TakeSnapshot(); err == nil && host.Link(side.Name) == nil {
		event.Str("interfaces", host.Inventory()) // the name may be a mistake
	}
	event.Msg("waiting for " + side.WaitingFor)
}

// seedAnnouncer returns Options.AnnounceSeed, or its default, for one call at most.
func (o *Options) seedAnnouncer() func() {
	if o.AnnounceSeed != nil {
		return sync.OnceFunc(o.AnnounceSeed)
	}
	return sync.OnceFunc(func() {
		o.Log.Info().Msgf("drew the seed %d: to repeat this run's random impairments, give it as --seed or link.seed", o.Seed)
	})
}

func (d *Daemon) logChanges(before, now *service.Snapshot) {
	d.recorded.NoteChange(before, now)
	log := &d.options.Log
	wasSet := !maps.Equal(before.Set, now.Set)
	for _, warning := range now.Warnings {
		if !slices.Contains(before.Warnings, warning) && (!wasSet || !d.options.SharesTerminal) {
			log.Warn().Msg(warning)
		}
	}
	if now.Spec.NeedsSeed() {
		d.announceSeed()
	}
	switch address := now.Router.Sides[0].Address; {
	case address == before.Router.Sides[0].Address:
	case address.IsValid():
		log.Info().Stringer("address", address).Msg("the WAN has a new address")
	default:
		log.Warn().Msg("the WAN has lost its address")
	}
	for i, side := range now.Sides {
		switch side.WaitingFor {
		case before.Sides[i].WaitingFor:
		case "":
			log.Info().Str("name", side.Name).Stringer("address", now.Router.Sides[i].Address).Msg("side up")
		default:
			logWaiting(log, side)
		}
	}
}

func logStop(log *zerolog.Logger, stats router.Stats) {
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
