package nat

import (
	"time"

	"qrouter/internal/structure/span"
	"qrouter/packet"
)

// open adds the flow of p. wanPort is the destination port of a translated inbound packet, and else 0.
func (t *Table) open(p *packet.Packet, d packet.Direction, wanPort uint16) (*Entry, packet.Cause) {
	if p.IsReset() {
		return nil, packet.Unsolicited // a reset without a flow has nothing to end
	}
	k := keyOf(&p.Flow)
	cause := t.usage.roomForFlow(&k, k.lan, d)
	if cause != packet.Accepted {
		return nil, cause
	}
	pinned := false
	switch {
	case !t.Translates(p):
	case !hasPort(p.Proto()):
		if !t.portlessIsFree(p.Flow) {
			return nil, packet.NoPort
		}
		wanPort = noPort
		pinned = true
	case d == packet.Upload:
		wanPort, pinned, cause = t.portFor(p.Flow, k.lan)
		if cause != packet.Accepted {
			return nil, cause
		}
	}
	e := t.flows.add(k)
	e.wanPort = wanPort
	e.openedBy = d
	e.pinned = pinned
	newMapping := wanPort != 0 && t.mappings.hold(e)
	t.usage.add(e, k.lan, newMapping)
	return e, packet.Accepted
}

// portFor picks the WAN port of a new outbound flow: that of its mapping, or else a free one. If the
// router's own host or another LAN host uses the mapping's port towards the same remote endpoint, the
// flow is pinned to another.
func (t *Table) portFor(f packet.Flow, lan span.Number) (port uint16, pinned bool, cause packet.Cause) {
	usable := func(port uint16) bool { return t.mayUse(f, port) }
	mapped := t.mappings.existing(f)
	if mapped != 0 && usable(mapped) {
		return mapped, false, packet.Accepted
	}
	if !t.usage.roomForPort(lan, f.Proto) {
		return 0, false, packet.HostLimit
	}
	port = t.mappings.take(f, usable)
	if port == 0 {
		return 0, false, packet.NoPort
	}
	if mapped == 0 {
		t.mappings.assign(f, port)
	}
	return port, mapped != 0, packet.Accepted
}

func (t *Table) refresh(e *Entry, p *packet.Packet, d packet.Direction, now time.Duration) {
	if d == packet.Upload {
		e.dscp = p.DSCP()
		t.noteContact(e)
	}
	if e.needsTiming(now) {
		if rtt := e.time(p, d, now); rtt > 0 {
			t.AddRemoteRTT(e.key.remote.Addr(), rtt)
		}
	}
	size := uint64(p.Size())
	t.accounts.count(e, t.usage.addressOf(e), d, size)
	e.bytes[d] += size
	isNew := e.timer == noTimer
	if isNew {
		e.opened = seconds(now)
	}
	if p.Proto() != packet.TCP || e.tcp.follow(p.TCP(), d) || isNew {
		t.timers.restart(e, e.timerByProto(), now)
	}
}

// isRefusal reports whether p is a reset in answer to a remote host's first packet. There never was a
// connection then, so the flow can be closed without a timeout.
func (e *Entry) isRefusal(p *packet.Packet) bool {
	return e.openedBy == packet.Download && e.bytes[packet.Upload] == 0 && p.IsReset()
}

func (e *Entry) timerByProto() timer {
	switch e.proto() {
	case packet.TCP:
		return e.tcp.timer()
	case packet.ICMP:
		return icmpTimer
	}
	return udpTimer
}

func (t *Table) close(e *Entry) {
	t.timers.stop(e)
	t.forgetContact(e)
	t.forgetOriginal(e)
	t.uncount(e, e.wanPort != 0 && t.mappings.release(e))
	t.flows.remove(e)
}

func (t *Table) expire(now time.Duration) {
	if now < t.timers.earliest {
		return
	}
	for n := 0; n < flowsPerStep || !t.pending.expiring; n++ {
		e := t.timers.expired(now)
		if e == nil {
			t.pending.expiring = false
			return
		}
		t.close(e)
	}
}
