package nat_test

import (
	"fmt"
	"net/netip"
	"time"

	"qrouter/internal/newpacket"
	"qrouter/nat"
)

func Example() {
	table := nat.New(nat.Config{Address: netip.MustParseAddr("198.51.100.1"), Filtering: nat.AddressAndPortDependent}, nil)
	host := netip.MustParseAddrPort("10.0.0.2:4000")
	server := netip.MustParseAddrPort("203.0.113.9:53")

	query := newpacket.UDP(host, server, nil)
	_, cause := table.Outbound(query, 0)
	fmt.Println("the query is", cause, "and leaves from", query.Src())

	for _, now := range []time.Duration{time.Second, time.Hour} {
		reply := newpacket.UDP(server, query.Src(), nil)
		_, cause = table.Inbound(reply, now)
		fmt.Println("after", now, "a reply is", cause, "and addressed to", reply.Dst())
	}
	// Output:
	// the query is accepted and leaves from 198.51.100.1:4000
	// after 1s a reply is accepted and addressed to 10.0.0.2:4000
	// after 1h0m0s a reply is unsolicited and addressed to 198.51.100.1:4000
}
