package router_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"golang.org/x/sys/unix"

	"qrouter/internal/newpacket"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

// socket is a Device. A TUN's descriptor would serve the same way.
type socket int

func (s socket) Fd() int { return int(s) }

func (s socket) Read(buf []byte) (int, packet.Offload, error) {
	n, _, _ := unix.Recvfrom(int(s), buf[packet.Headroom:], unix.MSG_DONTWAIT)
	return max(n, 0), packet.Offload{}, nil
}

func (s socket) Write(p *packet.Packet) error { return unix.Send(int(s), p.Bytes(), unix.MSG_DONTWAIT) }

func wire() (near, far socket) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		log.Fatal(err)
	}
	return socket(ends[0]), socket(ends[1])
}

func Example() {
	wan, internet := wire()
	lan, host := wire()
	cfg := router.Config{
		Sides: []router.Side{{Address: netip.MustParsePrefix("198.51.100.1/24")}, {Address: netip.MustParsePrefix("10.0.0.1/24")}},
		NAT:   nat.Config{Address: netip.MustParseAddr("198.51.100.1")},
	}
	cfg.Pipelines[packet.Upload].Shaper.Rate = 20 * qdisc.Mbit
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go func() {
		if err := router.New(cfg, []router.Device{wan, lan}, nil).Run(ctx); err != nil {
			log.Fatal(err)
		}
	}()

	if err := host.Write(newpacket.UDP(netip.MustParseAddrPort("10.0.0.2:4000"), netip.MustParseAddrPort("203.0.113.9:53"), []byte("hello"))); err != nil {
		log.Fatal(err)
	}
	p := packet.New(1500)
	n, err := unix.Read(internet.Fd(), p.Buffer()[packet.Headroom:])
	if err != nil || p.Parse(n, packet.Offload{}) != packet.Accepted {
		log.Fatal("no packet: ", err)
	}
	fmt.Printf("%s from %v, with TTL %d\n", p.Payload(), p.Src(), p.TTL())
	// Output: hello from 198.51.100.1:4000, with TTL 63
}
