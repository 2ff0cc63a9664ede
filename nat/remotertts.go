package nat

import (
	"net/netip"
	"time"

	"qrouter/packet"
)

// MaxRemoteRTTs is how many remote hosts RemoteRTTs holds.
const MaxRemoteRTTs = 256

// RemoteRTTs has the lowest RTT that was measured from the WAN side to each remote host. The router's own queues are
// no part of it, so it shows a queue in the modem.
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
func (e *Entry) showsPath(sample, now time.Duration) bool {
	const dns, quic = 53, 443
	const maxEchoWait = 5 * time.Millisecond
	switch e.proto() {
	case packet.TCP:
		// A timestamp's echo waits for data to send, but no longer than the flow has been silent.
		return e.timing&byTimestamp == 0 || now-e.touched < max(sample/4, maxEchoWait)
	case packet.ICMP:
		return true
	}
	port := uint16(e.key.rest)
	return e.proto() == packet.UDP && e.bytes[packet.Download] == 0 && (port == dns || port == quic)
}
