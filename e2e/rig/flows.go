package rig

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"qrouter/internal/statefile"
	"qrouter/nat"
	"qrouter/packet"
)

// NewLabWithFlows starts a router with that many flows, which it loads from a state file.
func NewLabWithFlows(t testing.TB, flows int, settings string) *Lab {
	path, stateSettings := StateIn(t, "1h")
	Must(t, statefile.Save(path, func(yield func(nat.Record) bool) {
		for i := 0; i < flows && yield(idleFlow(i)); {
			i++
		}
	}, time.Now()))
	return NewLab(t, fmt.Sprintf("%s[nat]\nmax_flows = %d\n%s", stateSettings, 2*flows, settings))
}

func idleFlow(i int) nat.Record {
	port := uint16(2000 + i%20_000)
	return nat.Record{WANPort: port, State: nat.Open, Left: 5 * time.Minute, Flow: packet.Flow{
		Proto:  packet.UDP,
		LAN:    netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(10 + i%200)}), port),
		Remote: netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 51, 100, byte(10 + i/20_000)}), 9),
	}}
}
