package linecheck

import (
	"cmp"

	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

const (
	// minLoad is the least that can fill a line with a higher rate, or with none.
	minLoad = 500 * qdisc.Kbit
	// maxAckSize is a mean packet size up to which a direction only acknowledges the other.
	maxAckSize = 200

	// These are parts of the configured rate. Below loaded, a load is too light to be sure that it causes a queue. From heavy on,
	// a low latency proves the rate right. At full, the shaper is the bottleneck.
	loaded = 0.05
	heavy  = 0.7
	full   = 0.96
)

// load is what one direction has carried in one second.
type load struct {
	// rate has the overhead, as limit does. limit is 0 if the direction is unshaped.
	rate, limit qdisc.Rate
	sent        qdisc.Count
	drops       uint64
}

func loadOf(before, now *router.Stats, d packet.Direction) load {
	l := load{limit: now.Rates[d]}
	if seconds := (now.Uptime - before.Uptime).Seconds(); seconds > 0 {
		l.rate = qdisc.Rate(8 * float64(now.LinkBytes[d]-before.LinkBytes[d]) / seconds)
	}
	for class := range now.Pipelines[d] {
		was, is := &before.Pipelines[d][class], &now.Pipelines[d][class]
		l.sent = l.sent.Plus(qdisc.Count{Packets: is.Sent.Packets - was.Sent.Packets, Bytes: is.Sent.Bytes - was.Sent.Bytes})
		for cause := range is.Drops {
			l.drops += is.Drops[cause] - was.Drops[cause]
		}
	}
	return l
}

// use returns the part of the rate that is in use. An unshaped direction counts as half used.
func (l load) use() float64 {
	if l.limit == 0 {
		return 0.5
	}
	return float64(l.rate) / float64(l.limit)
}

// canFillQueue reports whether the load could be the cause of a queue in the modem.
func (l load) canFillQueue() bool {
	return l.sent.Bytes > maxAckSize*l.sent.Packets && (l.rate >= minLoad || l.use() >= heavy)
}

// suspects returns the directions in which a queue beyond the router most likely is.
func suspects(loads [packet.NumDirections]load) (directions []packet.Direction) {
	// A direction that the shaper holds to its rate is the suspect only if the other carries little.
	likelihood := func(l load) float64 {
		switch {
		case !l.canFillQueue():
			return 0
		case l.use() >= full:
			return 0.25
		}
		return l.use()
	}
	up, down := loads[packet.Upload], loads[packet.Download]
	switch {
	case likelihood(up) == 0 && likelihood(down) == 0:
		return nil
	case likelihood(up) >= heavy && likelihood(down) >= heavy:
		return []packet.Direction{packet.Upload, packet.Download}
	case cmp.Or(cmp.Compare(likelihood(up), likelihood(down)), cmp.Compare(up.rate, down.rate)) > 0:
		return []packet.Direction{packet.Upload}
	}
	return []packet.Direction{packet.Download}
}
