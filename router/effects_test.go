package router

import (
	"math"
	"net/netip"
	"testing"
	"time"

	"qrouter/classify"
	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/queue"
)

func withRules(rules ...classify.Rule) func(*Config) { return func(c *Config) { c.Rules = rules } }

func (f *fixture) change(change func(*Config)) {
	cfg := f.cfg
	change(&cfg)
	f.reconfigure(prepare(cfg), f.now)
}

func (f *fixture) blocks(cause packet.Cause) uint64 { return f.stats.Blocks[cause-packet.NumCauses] }

func TestADropHitsOpenFlowsBothWaysAndOpensNone(t *testing.T) {
	f := newFixture(t)
	f.forwarded(lan0, testpacket.Spec{})
	f.change(withRules(classify.Rule{RemotePorts: []packet.Range{{First: 53, Last: 53}}}, classify.Rule{Action: classify.Drop}))
	outputs := len(f.send(lan0, testpacket.Spec{})) + len(f.send(wan, testpacket.Spec{Src: server, Dst: public})) + len(f.send(lan0, testpacket.Spec{Dst: "203.0.113.9:1"}))
	if outputs > 0 || f.blocks(packet.RuleDrop) != 3 || f.table.Len(f.now) != 1 {
		t.Errorf("%d came out, with %d flows and %v", outputs, f.table.Len(f.now), f.stats.Blocks)
	}
	f.forwarded(lan0, testpacket.Spec{Dst: "203.0.113.9:53"})
}

func TestOneRuleSeparatesTwoLANHosts(t *testing.T) {
	one := func(addr string) []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix(addr + "/32")} }
	f := newFixture(t, withRules(classify.Rule{LAN: one("10.0.1.2"), DSCPs: []packet.DSCP{46}}, classify.Rule{LAN: one("10.0.0.2"), Remote: one("10.0.1.2"), Action: classify.Reject}))
	for from, spec := range map[hop]testpacket.Spec{lan0: {Src: client, Dst: inner, DSCP: 46}, lan1: {Src: inner, Dst: client, Proto: packet.TCP, Flags: 2, Seq: 7}} {
		out := f.forwarded(from, spec)
		if out.side != from || out.Src().Addr() != spec.Packet().Dst().Addr() || !out.IsError() && (!out.IsReset() || out.TCP().AckNumber() != 8) {
			t.Errorf("%+v is answered by %x on %d", spec, out.Bytes(), out.side)
		}
	}
	outputs := f.send(lan1, testpacket.Spec{Src: inner, Dst: client, Proto: packet.TCP, Flags: 4})
	if len(outputs) > 0 {
		t.Error("a reset was answered")
	}
	f.forwarded(lan0, testpacket.Spec{Src: client, Dst: "10.0.1.3:80"})
}

func TestARulesLossTakesSingleSegments(t *testing.T) {
	f := newFixture(t, withRules(classify.Rule{Loss: 0.1}))
	const rounds, segments = 500, 20
	for range rounds {
		f.send(lan0, testpacket.Spec{Proto: packet.TCP, Flags: 16, Len: 40 + segments*1000, SegmentSize: 1000})
	}
	lost := float64(f.blocks(packet.RuleLoss))
	if math.Abs(lost-1000) > 3*math.Sqrt(1000*0.9) {
		t.Errorf("%.0f of %d are lost", lost, rounds*segments)
	}
}

func TestARulesRatePacesItsFlowsAndOutlastsOtherChanges(t *testing.T) {
	limited := classify.Rule{LANPorts: []packet.Range{{First: 1000, Last: 1000}}, Rate: 8 * qdisc.Mbit}
	for _, dst := range []string{server, inner} {
		f := newFixture(t, withRules(limited))
		for range 200 {
			f.inject(lan0, testpacket.Spec{Dst: dst, Len: 1000}.Raw(), packet.Offload{})
		}
		f.inject(lan0, testpacket.Spec{Src: "10.0.0.2:1", Dst: dst}.Raw(), packet.Offload{})
		f.change(withRules(classify.Rule{Protos: []packet.Proto{packet.TCP}}, limited))
		f.checkBalance()
		f.runDry()
		if len(f.outputs) != 102 || f.outputs[0].Size() == 1000 || f.outputs[101].at != 100*time.Millisecond || f.blocks(packet.RuleRate) != 99 {
			t.Errorf("to %s: %d came out, the last at %v", dst, len(f.outputs), f.now)
		}

		f.inject(lan0, testpacket.Spec{Dst: dst, Len: 1000}.Raw(), packet.Offload{})
		f.outputs = nil
		f.change(withRules())
		if len(f.outputs) != 1 {
			t.Error("a packet waits for a rule that is gone")
		}
		f.checkBalance()
	}
}

func TestARateLimitKeepsItsQueueWhenItsRateChanges(t *testing.T) {
	lan := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")}
	for cause, limitTo := range map[packet.Cause]func(qdisc.Rate) func(*Config){
		packet.RuleRate: func(rate qdisc.Rate) func(*Config) { return withRules(classify.Rule{Rate: rate}) },
		packet.HostRate: func(rate qdisc.Rate) func(*Config) {
			fifo := queue.FIFO{Limit: queue.Limit{Packets: 1 + int(rate.Bytes(100*time.Millisecond))/1000}}
			return func(c *Config) { c.Ceilings = []HostRateLimit{{Networks: lan, Rate: rate, Queue: fifo}} }
		},
	} {
		f := newFixture(t, limitTo(8*qdisc.Mbit))
		for range 80 {
			f.inject(lan0, testpacket.Spec{Len: 1000}.Raw(), packet.Offload{})
		}
		f.change(limitTo(4 * qdisc.Mbit))
		f.checkBalance()
		f.runDry()
		if len(f.outputs) != 51 || f.outputs[50].at != 100*time.Millisecond || f.blocks(cause) != 29 {
			t.Errorf("%v: %d came out by %v, and %d were dropped", cause, len(f.outputs), f.now, f.blocks(cause))
		}
	}
}

func TestRateLimitsAllocateNothingPerPacket(t *testing.T) {
	f := newFixture(t, withRules(classify.Rule{Rate: 8 * qdisc.Mbit}), func(c *Config) {
		c.Ceilings = []HostRateLimit{{Networks: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")}, Rate: 4 * qdisc.Mbit, Queue: queue.FIFO{Limit: queue.Limit{Packets: 50}}}}
	})
	f.discard = true
	raw := testpacket.Spec{Len: 1000}.Raw()
	overload := func() {
		for range 1000 {
			f.now += 500 * time.Microsecond
			f.inject(lan0, raw, packet.Offload{})
			f.transmit(f.now)
		}
	}
	allocations := testing.AllocsPerRun(5, overload)
	if allocations > 0 || f.blocks(packet.RuleRate) == 0 || f.blocks(packet.HostRate) == 0 {
		t.Errorf("%v allocations for 1000 packets, with the drops %v", allocations, f.stats.Blocks)
	}
}

func TestACutLosesWhatWasOnItsWay(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Pipelines[packet.Upload].Line.Delay = time.Second })
	f.inject(lan0, testpacket.Spec{}.Raw(), packet.Offload{})
	f.change(func(c *Config) { c.Down[packet.Upload] = true })
	outputs := f.send(lan0, testpacket.Spec{})
	if len(outputs) > 0 || f.blocks(packet.LinkDown) != 2 {
		t.Errorf("%d came out, with %v", len(outputs), f.stats.Blocks)
	}
	f.forwarded(wan, testpacket.Spec{Src: server, Dst: public})
}
