package classify

import (
	"net/netip"
	"testing"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func between(first, last uint16) []packet.Range { return []packet.Range{{First: first, Last: last}} }

func network(text string) []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix(text)} }

func TestEachCondition(t *testing.T) {
	// The packet is UDP from 10.0.0.2:1000 to 203.0.113.9:2000, CS1, 100 bytes.
	for name, c := range map[string]struct{ hit, miss Rule }{
		"protocol":       {Rule{Protos: []packet.Proto{packet.TCP, packet.UDP}}, Rule{Protos: []packet.Proto{packet.TCP}}},
		"LAN":            {Rule{LAN: network("10.0.0.0/30")}, Rule{LAN: network("203.0.113.0/24")}},
		"remote":         {Rule{Remote: network("203.0.113.9/32")}, Rule{Remote: network("10.0.0.0/8")}},
		"port, LAN":      {Rule{Ports: between(1000, 1000)}, Rule{Ports: between(1001, 1999)}},
		"port, remote":   {Rule{Ports: between(1500, 2000)}, Rule{Ports: between(2001, 3000)}},
		"LAN port":       {Rule{LANPorts: between(1000, 1001)}, Rule{LANPorts: between(2000, 2000)}},
		"remote port":    {Rule{RemotePorts: between(2000, 2000)}, Rule{RemotePorts: between(1000, 1000)}},
		"DSCP":           {Rule{DSCPs: []packet.DSCP{8}}, Rule{DSCPs: []packet.DSCP{0}}},
		"length":         {Rule{Lengths: between(0, 100)}, Rule{Lengths: between(101, 1500)}},
		"all must match": {Rule{}, Rule{Ports: between(1000, 1000), Lengths: between(0, 99)}},
	} {
		c.miss.DSCP = 10
		c.hit.DSCP = 46
		c.hit.Treatment.TargetLoss = 0.5
		classifier := New([]Rule{c.miss, c.hit, {DSCP: 18}})
		reply := testpacket.Spec{Src: "203.0.113.9:2000", Dst: "10.0.0.2:1000", ECN: 1, Len: 100}.Packet()
		reply.SetFlow(packet.Download)
		for _, p := range []*packet.Packet{testpacket.Spec{ECN: 1, Len: 100}.Packet(), reply} {
			classifier.Classify(p, 8)
			if p.Class != packet.EF || p.Bytes()[1] != 46<<2|1 || p.TargetLoss != 0.5 || testpacket.Verify(p.Bytes()) != nil {
				t.Errorf("%s, from %v: class %v, TOS %#x", name, p.Src(), p.Class, p.Bytes()[1])
			}
		}
	}
}

func TestWithoutAMatchTheClaimStands(t *testing.T) {
	p := testpacket.Spec{Proto: packet.ICMP, Src: "10.0.0.2:5060", DSCP: 46}.Packet()
	New([]Rule{{Ports: between(5060, 5060), DSCP: 34}}).Classify(p, 20) // an echo identifier is no port
	if p.Class != packet.AF2 || p.DSCP() != 20 {
		t.Errorf("class %v, DSCP %v", p.Class, p.DSCP())
	}
}

func TestLengthIsThatOfEachSegment(t *testing.T) {
	classifier := New([]Rule{{Lengths: between(1000, 1500), DSCP: 10}})
	for payload, uniform := range map[int]bool{3000: true, 2972: true, 2971: false} {
		p := testpacket.Spec{Payload: make([]byte, payload), SegmentSize: 1000}.Packet()
		classifier.Classify(p, 0)
		if p.Class != packet.AF1 || classifier.Uniform(p, 0) != uniform {
			t.Errorf("%d bytes: class %v, want uniform %v", payload, p.Class, uniform)
		}
	}
}
