package router

import (
	"encoding/binary"
	"slices"
	"testing"

	"qrouter/classify"
	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

// reassemble returns the one datagram that the outputs are fragments of.
func reassemble(t *testing.T, outputs []output, mtu int) *packet.Packet {
	t.Helper()
	whole := packet.New(packet.MaxLen)
	r := packet.NewReassembler(testConfig().Reassembly, packet.NewPool(mtu), new(packet.Drops))
	for _, out := range outputs {
		testpacket.Load(whole, out.Bytes(), packet.Offload{})
		if out.IsFragment() && r.Add(whole, 0) {
			if err := testpacket.Verify(whole.Bytes()); err != nil {
				t.Fatal(err)
			}
			return whole
		}
	}
	t.Fatalf("%d packets make no datagram within %d bytes each", len(outputs), mtu)
	return nil
}

func TestFragmentsCrossInAnyOrderAndKeepOneClass(t *testing.T) {
	for name, c := range map[string]struct {
		from     hop
		spec     testpacket.Spec
		src, dst string
		mtu      int
	}{
		"upload":   {lan0, testpacket.Spec{Src: client, Dst: server}, public, server, 1500},
		"download": {wan, testpacket.Spec{Src: server, Dst: forwarded}, server, inner, 1400},
		"IPv6":     {lan0, testpacket.Spec{Src: client6, Dst: server6}, client6, server6, 1500},
	} {
		f := newFixture(t, shapedTo(1e7), func(c *Config) {
			c.Rules = []classify.Rule{{Lengths: []packet.Range{{Last: 1000}}, DSCP: 34}, {Ports: []packet.Range{{First: 2000, Last: 2000}}, DSCP: 46}}
		})
		c.spec.Len = 5000
		for _, b := range slices.Backward(c.spec.Fragments(1448)) {
			f.inject(c.from, b, packet.Offload{})
		}
		f.runDry()
		f.checkBalance()
		whole := reassemble(t, f.outputs, c.mtu)
		if whole.Src().String() != c.src || whole.Dst().String() != c.dst {
			t.Errorf("%s: arrives from %v to %v", name, whole.Src(), whole.Dst())
		}
		if slices.ContainsFunc(f.outputs, func(out output) bool { return out.DSCP() != 46 }) {
			t.Errorf("%s: not every fragment is EF", name)
		}
	}
}

func TestWithoutDFAPacketIsCutToFit(t *testing.T) {
	f := newFixture(t)
	reassemble(t, f.send(lan0, testpacket.Spec{Dst: inner, Len: 1500, Partial: true}), 1400)
	outputs := f.send(lan0, testpacket.Spec{Proto: packet.TCP, Dst: inner, Len: 40 + 2*1460 + 10, SegmentSize: 1460})
	if len(outputs) != 5 || outputs[4].IsFragment() {
		t.Fatalf("a GSO packet left as %d packets", len(outputs))
	}
	reassemble(t, outputs[2:4], 1400)
}

func TestTwoHostsFragmentsGetDifferentIDs(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Sides[wan].MTU = 576 })
	id := func(src string) uint16 {
		return binary.BigEndian.Uint16(reassemble(t, f.send(lan0, testpacket.Spec{Src: src, ID: 7, Len: 1500}), 576).Bytes()[4:])
	}
	if id(client) == id("10.0.0.3:1000") {
		t.Error("one ID for both")
	}
}
