package router

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"qrouter/classify"
	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/queue"
)

func delayRule(d time.Duration) classify.Rule {
	return classify.Rule{KeepDSCP: true, Treatment: packet.Treatment{ExtraDelay: d}}
}

// took returns how long a packet takes through the router.
func (f *fixture) took(from hop, spec testpacket.Spec) time.Duration {
	f.t.Helper()
	sent := f.now
	return f.forwarded(from, spec).at - sent
}

var reply = testpacket.Spec{Src: server, Dst: public}

func TestARuleThatContinuesGetsTheRestFromLaterOnes(t *testing.T) {
	later := delayRule(40 * time.Millisecond)
	later.DSCP = 46
	later.KeepDSCP = false
	for name, c := range map[string]struct {
		first classify.Rule
		delay time.Duration
	}{
		"a rate":        {classify.Rule{Rate: qdisc.Mbit}, 40 * time.Millisecond},
		"a rare loss":   {classify.Rule{Loss: 1e-9}, 40 * time.Millisecond},
		"a delay":       {delayRule(time.Millisecond), time.Millisecond},
		"a delay of 0":  {classify.Rule{Explicit: classify.SetsDelay}, 0},
		"only a bypass": {classify.Rule{Treatment: packet.Treatment{Bypass: true}}, 40 * time.Millisecond},
	} {
		c.first.KeepDSCP = true
		c.first.Continue = true
		f := newFixture(t, withRules(c.first, later, classify.Rule{Action: classify.Drop}))
		out := f.forwarded(lan0, testpacket.Spec{})
		if out.at != c.delay || out.DSCP() != 46 || f.took(lan0, testpacket.Spec{Dst: inner}) != c.delay {
			t.Errorf("with %s first, it leaves at %v as %v", name, out.at, out.DSCP())
		}
	}
}

func TestARuleCanApplyToOneDirection(t *testing.T) {
	for d := range packet.NumDirections {
		rule := delayRule(time.Second)
		rule.LAN = []netip.Prefix{netip.MustParsePrefix("10.0.0.2/32")}
		rule.Directions = []packet.Direction{d}
		f := newFixture(t, withRules(rule))
		overWAN := [...]time.Duration{f.took(lan0, testpacket.Spec{}), f.took(wan, reply)}
		betweenLANs := [...]time.Duration{f.took(lan0, testpacket.Spec{Dst: inner}), f.took(lan1, testpacket.Spec{Src: inner, Dst: client})}
		if overWAN[d] != time.Second || overWAN[d.Reverse()] != 0 || betweenLANs != overWAN {
			t.Errorf("%v: the delays are %v, and %v between LANs", d, overWAN, betweenLANs)
		}
	}
}

func TestBypassGoesPastTheLinkEvenIfThatIsDown(t *testing.T) {
	bypass := classify.Rule{KeepDSCP: true, LANPorts: []packet.Range{{First: 1000, Last: 1000}}, Treatment: packet.Treatment{Bypass: true}}
	f := newFixture(t, withRules(bypass), shapedTo(qdisc.Kbit), func(c *Config) {
		for d := range c.Pipelines {
			c.Pipelines[d].Line = qdisc.Line{Delay: time.Second, Loss: 1}
			c.Down[d] = true
		}
	})
	if f.took(lan0, testpacket.Spec{})+f.took(wan, reply) != 0 || len(f.send(lan0, testpacket.Spec{Src: "10.0.0.2:1"})) > 0 {
		t.Error("the link has touched the wrong packets")
	}
}

func TestARuleKeepsItsHitsAndItsPacketsThroughChanges(t *testing.T) {
	jitter := delayRule(time.Second)
	jitter.Line = qdisc.Line{Jitter: time.Millisecond, Duplicate: 1}
	f := newFixture(t, withRules(jitter))
	f.inject(lan0, testpacket.Spec{Len: 100}.Raw(), packet.Offload{})
	f.checkBalance()
	jitter.Line.Duplicate = 0
	f.change(withRules(classify.Rule{Name: "new", Protos: []packet.Proto{packet.TCP}, Action: classify.Drop}, jitter))
	f.inject(lan0, testpacket.Spec{Len: 100}.Raw(), packet.Offload{})
	f.inject(lan0, testpacket.Spec{Len: 50, Proto: packet.TCP}.Raw(), packet.Offload{})
	if hits := f.RuleHits(); !slices.Equal(hits, []qdisc.Count{{Packets: 1, Bytes: 50}, {Packets: 2, Bytes: 200}}) {
		t.Errorf("the hits are %v", hits)
	}
	f.change(withRules())
	f.runDry()
	f.checkBalance()
	if len(f.outputs) != 3 || f.outputs[0].at < 999*time.Millisecond {
		t.Errorf("%d packets have come out by %v", len(f.outputs), f.now)
	}
}

func TestALengthRuleSeesEachSegmentOfAGSOPacket(t *testing.T) {
	f := newFixture(t, withRules(classify.Rule{Lengths: []packet.Range{{First: 0, Last: 200}}, Action: classify.Drop}))
	outputs := f.send(lan0, testpacket.Spec{Proto: packet.TCP, Flags: 16, Len: 40 + 3*1000 + 10, SegmentSize: 1000})
	if len(outputs) != 1 || outputs[0].Segments() != 3 || f.blocks(packet.RuleDrop) != 1 {
		t.Errorf("%d came out, with %v", len(outputs), f.stats.Blocks)
	}
}

func TestWhatARuleCorruptsCannotCrashTheQueues(t *testing.T) {
	f := newFixture(t, withRules(classify.Rule{Line: qdisc.Line{Corrupt: 1, Seed: 1}}), shapedTo(qdisc.Mbit), func(c *Config) {
		c.Pipelines[packet.Upload].AckFilter = true
		c.Pipelines[packet.Upload].Classes[packet.BestEffort] = qdisc.ClassConfig{Queue: queue.FIFO{}, Isolate: qdisc.ByFlows}
	})
	f.discard = true
	for range 2000 {
		f.inject(lan0, testpacket.Spec{Proto: packet.TCP, Flags: 16, Len: 40}.Raw(), packet.Offload{})
	}
	f.runDry()
	f.checkBalance()
}

func TestOnlyAFCodePointsAreRecoloured(t *testing.T) {
	const cs2, af11, af12, ef = 16, 10, 12, 46
	var all qdisc.ClassSet = 1<<packet.NumClasses - 1
	for _, c := range []struct {
		keep         qdisc.ClassSet
		sent, answer packet.DSCP
		changes      bool
	}{{0, af11, af11, true}, {0, cs2, cs2, false}, {all, af11, ef, false}, {all, af12, 0, false}, {all, cs2, 1, false}} {
		f := newFixture(t, shapedTo(10*qdisc.Mbit), func(cfg *Config) {
			cfg.KeepDSCP = [...]qdisc.ClassSet{c.keep, c.keep}
			cfg.Pipelines[packet.Upload].Classes[packet.AF2] = cfg.Pipelines[packet.Upload].Classes[packet.AF1]
		})
		for range 20 {
			f.inject(lan0, testpacket.Spec{DSCP: c.sent, Len: 1000}.Raw(), packet.Offload{})
		}
		f.runDry()
		changed := slices.ContainsFunc(f.outputs, func(o output) bool { return o.DSCP() != c.sent })
		answer := f.forwarded(wan, testpacket.Spec{Src: server, Dst: public, DSCP: c.answer}).DSCP()
		if changed != c.changes || !c.changes && answer != c.answer {
			t.Errorf("%+v: changed is %v, and the answer has %v", c, changed, answer)
		}
	}
}

func TestAnMRUHoldsForWhatComesIn(t *testing.T) {
	f := newFixture(t, func(c *Config) {
		c.Sides[wan].MTU = 1400
		c.Sides[wan].MRU = 1400
	})
	f.forwarded(lan0, testpacket.Spec{})
	for _, spec := range []testpacket.Spec{{Len: 1500}, {Len: 28 + 3*1472, SegmentSize: 1472}} {
		spec.Src = server
		spec.Dst = public
		outputs := f.send(wan, spec)
		if len(outputs) != 2*spec.Packet().Segments() || outputs[0].Size() > 1400 {
			t.Errorf("%+v has come out as %d packets", spec, len(outputs))
		}
		spec.DF = true
		out := f.forwarded(wan, spec)
		if mtu := int(out.ICMP()[6])<<8 | int(out.ICMP()[7]); out.side != wan || !out.IsError() || mtu != 1400 {
			t.Errorf("%+v is answered by %x", spec, out.Bytes())
		}
	}
}

func TestLoopbackTrafficCrossesTheLinkOnce(t *testing.T) {
	toServer := delayRule(time.Millisecond)
	toServer.RemotePorts = []packet.Range{{First: 80, Last: 80}}
	f := newFixture(t, withRules(toServer), func(c *Config) {
		c.Loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
		c.Pipelines[packet.Upload].Line.Delay = 10 * time.Millisecond
		c.Pipelines[packet.Download].Line.Delay = 20 * time.Millisecond
	})
	for _, host := range []string{"127.0.0.1", "[::1]"} {
		request := f.took(lan0, testpacket.Spec{Src: host + ":5000", Dst: host + ":80"})
		response := f.took(lan0, testpacket.Spec{Src: host + ":80", Dst: host + ":5000"})
		if request != 11*time.Millisecond || response != 21*time.Millisecond || f.outputs[0].side != lan0 {
			t.Errorf("%s: the request takes %v, and the response %v", host, request, response)
		}
	}
	if len(f.send(wan, testpacket.Spec{Src: "127.0.0.1:80", Dst: "127.0.0.1:5000"})) > 0 {
		t.Error("the WAN has reached the loopback")
	}
}

func TestSendAllEmptiesEveryQueue(t *testing.T) {
	slow := delayRule(time.Minute)
	slow.Rate = qdisc.Kbit
	slow.Line.Jitter = time.Second
	slow.Protos = []packet.Proto{packet.TCP}
	f := newFixture(t, withRules(slow), shapedTo(10*qdisc.Kbit), func(c *Config) { c.Pipelines[packet.Upload].Line.Delay = time.Minute })
	for range 50 {
		f.inject(lan0, testpacket.Spec{}.Raw(), packet.Offload{})
		f.inject(lan0, testpacket.Spec{Proto: packet.TCP}.Raw(), packet.Offload{})
	}
	f.sendAll(f.now)
	f.checkBalance()
	if len(f.outputs) != 100 {
		t.Errorf("%d packets have come out", len(f.outputs))
	}
}
