package nat

import (
	"time"

	"qrouter/packet"
)

// open adds the flow of p. wanPort is the destination port of a translated inbound packet, and else 0.
func (t *Table) open(p *packet.Packet, d packet.Direction, wanPort uint16) (*Entry, packet.Cause) {
	if p.IsReset() {
		return nil, packet.Unsolicited // a reset without a flow has nothing to end
	}
	k := keyOf(&p.Flow)
	host := t.hostID(&p.Flow)
	if cause := t.usage.roomForFlow(&k, host, d); cause != packet.Accepted {
		return nil, cause
	}
	pinned := false
	if t.Translates(p) && !hasPort(p.Proto()) {
		wanPort = noPort
		pinned = true
		if !t.portlessIsFree(p.Flow) {
			return nil, packet.NoPort
		}
	} else if t.Translates(p) && d == packet.Upload {
		usable := func(port uint16) bool { return t.takeFromHost(p.Flow, port) }
		wanPort = t.mappings.existing(p.Flow)
		pinned = wanPort != 0 && !usable(wanPort)
		if pinned || wanPort == 0 {
			if !t.usage.roomForPort(host, p.Proto()) {
				return nil, packet.HostLimit
			}
			wanPort = t.mappings.take(p.Flow, usable)
			if wanPort == 0 {
				return nil, packet.NoPort
			}
			if !pinned {
				t.mappings.assign(p.Flow, wanPort)
			}
		}
	}
	e := t.flows.add(k)
	e.wanPort = wanPort
	e.openedBy = d
	e.pinned = pinned
	t.usage.add(e, host, wanPort != 0 && t.mappings.hold(e))
	return e, packet.Accepted
}

func (t *Table) refresh(e *Entry, p *packet.Packet, d packet.Direction, now time.Duration) {
	if d == packet.Upload {
		e.dscp = p.DSCP()
		t.noteContact(e)
		if e.account == unopened {
			t.accounts.attach(e, t.usage.hostOf(e))
		}
	}
	size := uint64(p.Size())
	e.bytes[d] += size
	t.accounts.all[e.account].bytes[d] += size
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
	t.accounts.all[e.account].flows--
	t.usage.remove(e, e.wanPort != 0 && t.mappings.release(e))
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
