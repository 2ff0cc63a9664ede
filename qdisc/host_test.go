package qdisc_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

// A device that uses three addresses, and has one stamp, must fare as if it used one address.
func TestEveryKindGoesByTheHostStampAndNotByTheAddress(t *testing.T) {
	device := netip.MustParseAddr("10.0.0.2")
	run := func(cfg qdisc.Config, sources []string, stamp bool) (outcomes []outcome) {
		cfg.Shares = qdisc.Shares{{Networks: []netip.Prefix{netip.PrefixFrom(device, 32)}, Weight: 2}}
		pl := qdisc.New(cfg, rand.New(rand.NewPCG(1, 1)), nil)
		for id := range uint16(1000) {
			now := time.Duration(id) * time.Millisecond
			drainUntil(pl, now, func(p *packet.Packet, at time.Duration) {
				outcomes = append(outcomes, outcome{id: idOf(p), at: at, colour: p.Colour()})
			})
			source := int(id) % len(sources)
			p := testpacket.Spec{Src: sources[source], DSCP: []packet.DSCP{10, 10, 0, 0}[source], ID: id, Len: 1000}.Packet()
			if stamp && source < 3 {
				p.SetHost(device)
			}
			pl.Enqueue(p, now)
		}
		return outcomes
	}
	oneAddress := []string{"10.0.0.2:1", "10.0.0.2:2", "10.0.0.2:3", "10.0.0.9:1"}
	threeAddresses := []string{"10.0.0.2:1", "10.0.0.3:2", "10.0.0.4:3", "10.0.0.9:1"}
	for name, cfg := range allKinds(1) {
		want := run(cfg, oneAddress, false)
		if !slices.Equal(run(cfg, threeAddresses, true), want) {
			t.Errorf("%s: the stamp does not make three addresses one host", name)
		}
		if (name == "fifo/hosts" || name == "uftcm") && slices.Equal(run(cfg, threeAddresses, false), want) {
			t.Errorf("%s: three addresses are one host even without a stamp", name)
		}
	}
}
