package nat

import (
	"net/netip"
	"time"

	"qrouter/packet"
)

// Forget ends a flow as its timeout would, and reports whether there was one.
func (t *Table) Forget(f packet.Flow, now time.Duration) bool {
	t.expire(now)
	e := t.flows.find(&f)
	if e != nil {
		t.close(e)
	}
	return e != nil
}

// Rebind moves a flow to another WAN port, and reports whether it could. Flows that shared a port
// share the new one. A flow through a port forward cannot be moved.
func (t *Table) Rebind(f packet.Flow, now time.Duration) bool {
	t.expire(now)
	e := t.flows.find(&f)
	if e == nil || e.wanPort == 0 || e.viaForward || !hasPort(f.Proto) {
		return false
	}
	old := e.wanPort
	port := t.mappings.mappedPort(f)
	if port == 0 || port == old || !t.mayUse(f, port) {
		usable := func(port uint16) bool { return port != f.LAN.Port() && t.mayUse(f, port) }
		port = t.mappings.take(f, usable)
		if port == 0 {
			return false
		}
		t.mappings.assign(f, port)
	}
	t.forgetContact(e)
	t.usage.count(e, -1, t.mappings.release(e))
	e.wanPort = port
	e.pinned = false
	t.usage.count(e, 1, t.mappings.hold(e))
	t.noteContact(e)
	return true
}

// A ResetInfo is what the caller needs to send resets to both ends of a TCP connection.
type ResetInfo struct {
	// Public is the LAN end as the remote end knows it.
	Public netip.AddrPort
	// Expected has, for each direction, the least and the greatest sequence number that its
	// receiver may expect next. It is not Known for a flow that has been idle since it was restored.
	Expected [packet.NumDirections][2]uint32
	Known    [packet.NumDirections]bool
}

// Abort marks an open TCP flow as aborted, until a new SYN reuses its ports. The caller sends the
// resets.
func (t *Table) Abort(f packet.Flow, now time.Duration) (r ResetInfo, ok bool) {
	t.expire(now)
	e := t.flows.find(&f)
	if e == nil || f.Proto != packet.TCP || e.timer == closingTimer {
		return r, false
	}
	r.Public = f.LAN
	if e.wanPort != 0 {
		r.Public = t.public(f.Remote.Addr(), e.wanPort)
	}
	for d, s := range e.tcp.streams {
		r.Expected[d] = [2]uint32{uint32(s.acked), uint32(s.next)}
		r.Known[d] = s.known
	}
	e.tcp.aborted = true
	t.timers.restart(e, closingTimer, now)
	return r, true
}

// Aborted reports whether Abort has ended the flow. It is false for a nil entry.
func (e *Entry) Aborted() bool { return e != nil && e.tcp.aborted }
