package nat

import (
	"cmp"
	"math"
	"math/rand/v2"
	"time"

	"qrouter/packet"
)

// WithDefaults returns c with its zeros replaced: all ports, room for 262,144 flows of which one host
// may have half, and the RFCs' timeouts. A HostFlows or HostPorts of 0 is kept, and allows none, only
// if the other two limits are given.
func (c Config) WithDefaults() Config {
	c.Ports = cmp.Or(c.Ports, packet.Range{First: 1, Last: math.MaxUint16})
	l := &c.Limits
	if l.Flows == 0 || l.HostFlows == 0 && l.HostPorts == 0 {
		l.Flows = cmp.Or(l.Flows, 1<<18)
		l.HostFlows = cmp.Or(l.HostFlows, (l.Flows+1)/2)
		l.HostPorts = cmp.Or(l.HostPorts, int(c.Ports.Last-c.Ports.First)/2+1)
	}
	// The least that RFC 5382 and RFC 5508 allow, and what RFC 4787 recommends.
	t := c.Timeouts
	c.Timeouts = Timeouts{
		UDP:            cmp.Or(t.UDP, 5*time.Minute),
		ICMP:           cmp.Or(t.ICMP, time.Minute),
		TCPOpening:     cmp.Or(t.TCPOpening, 4*time.Minute),
		TCPEstablished: cmp.Or(t.TCPEstablished, 2*time.Hour+4*time.Minute),
		TCPClosing:     cmp.Or(t.TCPClosing, 4*time.Minute),
	}
	return c
}

// systemSource is the runtime's ChaCha8, which nobody can seed or predict.
type systemSource struct{}

func (systemSource) Uint64() uint64 { return rand.Uint64() }
