package nat

import (
	"net/netip"
	"time"

	"qrouter/packet"
)

// MaxRemoteRTTs is how many remote hosts RemoteRTTs holds.
const MaxRemoteRTTs = 256

// RemoteRTTs has the lowest RTT that was measured from the WAN side to each remote host. The router's own queues and
// emulated delays are no part of it, so it shows a queue in the modem.
type RemoteRTTs map[netip.Addr]time.Duration

// SwapRemoteRTTs has the table collect in next, or with nil not at all, and returns what it has collected until now.
// next should have room for MaxRemoteRTTs, so that no packet causes an allocation.
func (t *Table) SwapRemoteRTTs(next RemoteRTTs) (collected RemoteRTTs) {
	collected, t.rtts = t.rtts, next
	return collected
}

// AddRemoteRTT adds a sample, such as one of the router's own pings.
func (t *Table) AddRemoteRTT(remote netip.Addr, rtt time.Duration) {
	lowest, isKnown := t.rtts[remote]
	if isKnown && rtt < lowest || !isKnown && t.rtts != nil && len(t.rtts) < MaxRemoteRTTs {
		t.rtts[remote] = rtt
	}
}

// showsPath reports whether a download that ends a sample is sure to be the answer to the packet that was timed, and
// has not waited for the remote program. One sample that is too low would make all later ones look like a queue.
func (e *Entry) showsPath(p *packet.Packet, sample, now time.Duration) bool {
	const dns, quic = 53, 443
	const maxEchoWait = 5 * time.Millisecond
	switch e.proto() {
	case packet.TCP:
		return e.timing&byTimestamp == 0 || e.echoWait(p, now) < max(sample/4, maxEchoWait)
	case packet.ICMP:
		return true
	}
	port := uint16(e.key.rest)
	return e.proto() == packet.UDP && e.bytes[packet.Download] == 0 && (port == dns || port == quic)
}

// echoWait estimates how long a timestamp has waited for data to carry its echo: for as long as the flow has been silent, or
// until the later timestamp that is echoed in its place. Most clocks count milliseconds.
func (e *Entry) echoWait(p *packet.Packet, now time.Duration) time.Duration {
	_, echoed, _ := p.Timestamps()
	return max(now-e.touched, time.Duration(echoed-uint32(e.rtt.awaited))*time.Millisecond)
}
