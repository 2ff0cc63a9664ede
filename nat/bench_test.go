package nat

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"

	"qrouter/internal/fortests/target"
	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

// fullTable makes the flows of 250 hosts with 200 ports each, to as many remote hosts as it takes.
type fullTable struct {
	*fixture
	p *packet.Packet
}

func newFullTable(b *testing.B, flows int, filtering Behaviour) fullTable {
	f := newFixture(b, func(c *Config) {
		c.Filtering = filtering
		c.Limits = Limits{flows, flows, flows}
	})
	c := fullTable{f, testpacket.Spec{}.Packet()}
	for i := range flows {
		c.send(i)
	}
	if c.Len(0) != flows {
		b.Fatalf("%d flows, want %d", c.Len(0), flows)
	}
	return c
}

func (c fullTable) address(i int) {
	c.p.SetSrc(netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(i % 250)}), uint16(2000+i/250%200)))
	c.p.SetDst(netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(i / 50_000)}), 443))
}

func (c fullTable) send(i int) {
	c.address(i)
	if _, cause := c.Outbound(c.p, 0); cause != packet.Accepted {
		c.t.Fatal(cause)
	}
}

// BenchmarkLookup translates packets of flows picked at random. With 0 flows
// it measures only the addressing of the packet, which the others include.
func BenchmarkLookup(b *testing.B) {
	for _, flows := range []int{0, 1000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint(flows), func(b *testing.B) {
			c := newFullTable(b, flows, AddressAndPortDependent)
			rng := rand.New(rand.NewPCG(1, 1))
			step := c.send
			if flows == 0 {
				step = c.address
			}
			b.ReportAllocs()
			for b.Loop() {
				step(rng.IntN(max(flows, 1000)))
			}
		})
	}
}

func BenchmarkMemoryOfAMillionFlows(b *testing.B) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapInuse)
	}
	for _, filtering := range []Behaviour{AddressAndPortDependent, AddressDependent} {
		b.Run(filtering.String(), func(b *testing.B) {
			const flows = 1_000_000
			var each float64
			for b.Loop() {
				before := heap()
				c := newFullTable(b, flows, filtering)
				each = (heap() - before) / flows
				runtime.KeepAlive(c)
			}
			target.AtMost(200).Check(b, each, "B/flow")
		})
	}
}
