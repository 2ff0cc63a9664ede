package qdisc_test

import (
	"fmt"
	"net/netip"
	"time"

	"qrouter/internal/newpacket"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/queue"
)

// A second host's packet does not wait behind the first's. All time is virtual.
func Example() {
	cfg := qdisc.Config{Shaper: qdisc.Shaper{Rate: 8 * qdisc.Mbit}, Line: qdisc.Line{Delay: 10 * time.Millisecond}}
	cfg.Classes[packet.BestEffort] = qdisc.ClassConfig{Queue: queue.MFRED{}, Isolate: qdisc.ByHosts}
	pipeline := qdisc.New(cfg, nil, nil)

	for _, host := range []string{"10.0.0.2:1", "10.0.0.2:1", "10.0.0.2:1", "10.0.0.2:1", "10.0.0.3:1"} {
		p := newpacket.UDP(netip.MustParseAddrPort(host), netip.MustParseAddrPort("203.0.113.9:9"), make([]byte, 1472))
		p.SetFlow(packet.Upload)
		p.Class = packet.BestEffort
		pipeline.Enqueue(p, 0)
	}
	for due, pending := pipeline.Due(); pending; due, pending = pipeline.Due() {
		p := pipeline.Dequeue(due)
		if p != nil {
			fmt.Println(due, p.Flow.LAN.Addr())
		}
	}
	// Output:
	// 10ms 10.0.0.2
	// 11.5ms 10.0.0.2
	// 13ms 10.0.0.3
	// 14.5ms 10.0.0.2
	// 16ms 10.0.0.2
}
