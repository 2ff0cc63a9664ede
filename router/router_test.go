package router

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/classify"
	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
	"qrouter/qdisc"
)

func TestARequestAndItsReplyAreTranslatedAndLoseAHop(t *testing.T) {
	f := newFixture(t)
	up := f.forwarded(lan0, testpacket.Spec{Src: client, Dst: server})
	if up.side != wan || up.Src().String() != public || up.TTL() != 63 {
		t.Errorf("upload: side %d, from %v, TTL %d", up.side, up.Src(), up.TTL())
	}
	down := f.forwarded(wan, testpacket.Spec{Src: server, Dst: public, TTL: 2})
	if down.side != lan0 || down.Dst().String() != client || down.TTL() != 1 {
		t.Errorf("download: side %d, to %v, TTL %d", down.side, down.Dst(), down.TTL())
	}
}

func TestTheLongestPrefixWins(t *testing.T) {
	f := newFixture(t)
	for dst, want := range map[string]hop{
		"10.0.1.7:1": lan1, "10.0.2.7:1": wan, "192.168.4.255:1": lan0,
		"192.168.5.0:1": lan1, "192.168.5.127:1": lan1, "192.168.5.128:1": wan, "192.168.6.0:1": lan0,
	} {
		out := f.forwarded(lan0, testpacket.Spec{Src: client, Dst: dst})
		translated := out.Src().String() != client
		if out.side != want || translated != (want == wan) {
			t.Errorf("to %s: side %d from %v, want side %d", dst, out.side, out.Src(), want)
		}
	}
}

func TestPingIsAnsweredOnOwnAddresses(t *testing.T) {
	f := newFixture(t)
	for _, c := range []struct {
		side     hop
		src, dst string
	}{
		{lan0, client, "10.0.0.1:0"}, {lan0, client, "10.0.1.1:0"}, {lan0, client, "198.51.100.1:0"}, {wan, server, "198.51.100.1:0"},
		{lan0, client6, "[fd00::1]:0"}, {wan, server6, "[2001:db8::1]:0"},
	} {
		out := f.forwarded(c.side, testpacket.Spec{Proto: packet.ICMP, Src: c.src, Dst: c.dst, TTL: 1})
		if !out.IsReply() || out.side != c.side || out.Src().String() != c.dst || out.Dst().String() != c.src {
			t.Errorf("%+v: answered on side %d, from %v to %v", c, out.side, out.Src(), out.Dst())
		}
	}
}

func TestDropsAreCountedByCause(t *testing.T) {
	for name, c := range map[string]struct {
		side hop
		spec testpacket.Spec
		want packet.Cause
	}{
		"foreign source on a LAN":          {lan0, testpacket.Spec{Src: "172.16.0.2:1"}, packet.Spoofed},
		"another LAN's source":             {lan1, testpacket.Spec{Src: client}, packet.Spoofed},
		"the router's own source":          {lan0, testpacket.Spec{Src: "10.0.0.1:1"}, packet.Spoofed},
		"LAN source on the WAN":            {wan, testpacket.Spec{Src: client, Dst: public}, packet.Spoofed},
		"loopback source":                  {wan, testpacket.Spec{Src: "127.0.0.1:1", Dst: public}, packet.Spoofed},
		"no flow":                          {wan, testpacket.Spec{Src: server, Dst: public}, packet.Unsolicited},
		"straight to a LAN host":           {wan, testpacket.Spec{Src: server, Dst: client}, packet.Unsolicited},
		"ping to the LAN address":          {wan, testpacket.Spec{Proto: packet.ICMP, Src: server, Dst: "10.0.0.1:0"}, packet.Unsolicited},
		"multicast":                        {lan0, testpacket.Spec{Dst: "224.0.0.251:5353"}, packet.NoRoute},
		"another LAN's broadcast":          {lan0, testpacket.Spec{Dst: "10.0.1.255:1"}, packet.NoRoute},
		"IPv6 link-local":                  {lan0, testpacket.Spec{Src: "[fe80::2]:1", Dst: server6}, packet.Spoofed},
		"IPv4 in IPv6's guise":             {lan0, testpacket.Spec{Src: "[::ffff:10.0.0.2]:1", Dst: server6}, packet.Spoofed},
		"IPv6 to the LAN address":          {wan, testpacket.Spec{Proto: packet.ICMP, Src: server6, Dst: "[fd00::1]:0"}, packet.Unsolicited},
		"last hop":                         {lan0, testpacket.Spec{TTL: 1}, packet.TTLExpired},
		"UDP to the router":                {lan0, testpacket.Spec{Dst: "10.0.0.1:53"}, packet.NoService},
		"an ICMP reply to nothing":         {lan0, testpacket.Spec{Proto: packet.ICMP, Reply: true}, packet.Unsupported},
		"a checksum that we cannot update": {lan0, testpacket.Spec{Proto: 136}, packet.Unsupported},
	} {
		f := newFixture(t)
		f.send(c.side, c.spec)
		if f.stats.Drops[c.want] != 1 {
			t.Errorf("%s: drops %v, want one for %v", name, f.stats.Drops, c.want)
		}
	}
	f := newFixture(t)
	f.refuse = true
	f.send(lan0, testpacket.Spec{Len: 3028, SegmentSize: 1000})
	if f.stats.Drops[packet.WriteFailed] != 3 {
		t.Errorf("a refused GSO packet: drops %v", f.stats.Drops)
	}
}

func TestAReplyGetsItsFlowsClass(t *testing.T) {
	span := func(first, last uint16) []packet.Range { return []packet.Range{{First: first, Last: last}} }
	for name, c := range map[string]struct {
		rules          []classify.Rule
		trust, natOff  bool
		sent, answered packet.DSCP
		want           packet.DSCP
	}{
		"from the host's DSCP":       {sent: 46, answered: 8, trust: true, want: 46},
		"with NAT off":               {sent: 46, natOff: true, want: 46},
		"from a rule on a LAN port":  {rules: []classify.Rule{{LANPorts: span(1000, 1000), DSCP: 34}}, want: 34},
		"from a rule on a DSCP":      {rules: []classify.Rule{{DSCPs: []packet.DSCP{8}, DSCP: 34}, {DSCP: 18}}, sent: 8, want: 34},
		"not from a rule on length":  {rules: []classify.Rule{{Lengths: span(0, 100), DSCP: 46}}, want: 0},
		"its own DSCP where trusted": {answered: 46, trust: true, want: 46},
		"not its own DSCP elsewhere": {answered: 46, want: 0},
	} {
		f := newFixture(t, func(cfg *Config) {
			cfg.Rules = c.rules
			cfg.TrustDownloadDSCP = c.trust
			if c.natOff {
				cfg.NAT.Address = netip.Addr{}
			}
		})
		up := f.forwarded(lan0, testpacket.Spec{Src: client, Dst: server, DSCP: c.sent})
		down := f.forwarded(wan, testpacket.Spec{Src: server, Dst: up.Src().String(), DSCP: c.answered, Len: 1000})
		if down.DSCP() != c.want || f.collectStats(f.now).Pipelines[packet.Download][c.want.Class()].Sent.Packets != 1 {
			t.Errorf("%s: %v, want %v", name, down.DSCP(), c.want)
		}
	}
}

func TestAGSOPacketIsSplitWhereThatShows(t *testing.T) {
	shortIsEF := func(c *Config) { c.Rules = []classify.Rule{{Lengths: []packet.Range{{Last: 600}}, DSCP: 46}} }
	for name, c := range map[string]struct {
		change func(*Config)
		dscp   packet.DSCP
		writes []int // segments in each
		span   time.Duration
	}{
		"unshaped":          {func(*Config) {}, 0, []int{6}, 0},
		"a slow link":       {shapedTo(8 * qdisc.Mbit), 0, []int{1, 1, 1, 1, 1, 1}, 5 * time.Millisecond},
		"a fast link":       {shapedTo(qdisc.Gbit), 0, []int{1, 1, 4}, 8*time.Microsecond + maxBatchInterval},
		"colours differ":    {func(*Config) {}, 10, []int{1, 3, 2}, 0},
		"a rule on lengths": {shortIsEF, 0, []int{5, 1}, 0},
	} {
		f := newFixture(t, c.change)
		spec := testpacket.Spec{Proto: packet.TCP, DSCP: c.dscp, Len: 40 + 5*960 + 500, SegmentSize: 960}
		var writes []int
		var payload []byte
		for _, out := range f.send(lan0, spec) {
			writes = append(writes, out.Segments())
			payload = append(payload, out.TCP().Payload()...)
		}
		if !slices.Equal(writes, c.writes) || f.now != c.span || !bytes.Equal(payload, spec.Packet().TCP().Payload()) {
			t.Errorf("%s: writes of %v segments over %v, want %v over %v", name, writes, f.now, c.writes, c.span)
		}
		want := (qdisc.Count{Packets: 6, Bytes: 5540})
		if f.collectStats(f.now).Received != want || f.collectStats(f.now).Sent != want {
			t.Errorf("%s: counted %v in and %v out", name, f.collectStats(f.now).Received, f.collectStats(f.now).Sent)
		}
	}
}

func TestIPv6SharesTheRulesAndTheLink(t *testing.T) {
	f := newFixture(t, shapedTo(8*qdisc.Mbit), func(c *Config) {
		c.Rules = []classify.Rule{{Ports: []packet.Range{{First: 2000, Last: 2000}}, DSCP: 46}}
	})
	spec := testpacket.Spec{Src: client6, Dst: server6, Options: make([]byte, 14), Len: 1000}
	f.inject(lan0, testpacket.Spec{Len: 1000}.Raw(), packet.Offload{})
	out := f.forwarded(lan0, spec)
	spec.DSCP = 46
	spec.TTL = 63
	if !bytes.Equal(out.Bytes(), spec.Raw()) || out.at != time.Millisecond {
		t.Errorf("left at %v as %x", out.at, out.Bytes()[:64])
	}
	reply := f.forwarded(wan, testpacket.Spec{Src: server6, Dst: client6})
	if reply.side != lan0 || reply.DSCP() != 46 {
		t.Errorf("the reply has %v on side %d", reply.DSCP(), reply.side)
	}
}

func TestHairpinning(t *testing.T) {
	f := newFixture(t)
	expect := func(from hop, spec testpacket.Spec, src, dst string) output {
		t.Helper()
		out := f.forwarded(from, spec)
		if out.Src().String() != src || out.Dst().String() != dst || out.TTL() != 63 || out.side == wan {
			t.Errorf("%s to %s arrives as %v to %v, TTL %d", spec.Src, spec.Dst, out.Src(), out.Dst(), out.TTL())
		}
		return out
	}
	delivered := expect(lan0, testpacket.Spec{Src: client, Dst: forwarded}, public, inner)
	expect(lan1, testpacket.Spec{Src: inner, Dst: public}, forwarded, client)
	refusal := expect(lan1, testpacket.Spec{Src: inner, Dst: public, Quote: delivered.Bytes()}, "198.51.100.1:0", "10.0.0.2:0")
	want := (testpacket.Spec{Src: client, Dst: forwarded, TTL: 63}).Raw()
	if !bytes.HasSuffix(refusal.Bytes(), want) {
		t.Errorf("the error quotes %x", refusal.Bytes()[28:])
	}

	// Between dynamic mappings the filter applies as from outside: both have to send.
	const neighbour, neighboursPublic = "10.0.0.3:3000", "198.51.100.1:3000"
	f.forwarded(lan0, testpacket.Spec{Src: neighbour, Dst: server})
	outputs := f.send(lan0, testpacket.Spec{Src: client, Dst: neighboursPublic})
	if len(outputs) != 0 {
		t.Error("passed the filter uninvited")
	}
	expect(lan0, testpacket.Spec{Src: neighbour, Dst: public}, neighboursPublic, client)
	expect(lan0, testpacket.Spec{Src: client, Dst: neighboursPublic}, public, neighbour)
}

// steadyTraffic returns a function that sends a packet of every class and a
// GSO packet up, and a reply down.
func steadyTraffic(f *fixture) (round func(), packets int) {
	f.discard = true
	type input struct {
		side    hop
		bytes   []byte
		offload packet.Offload
	}
	var inputs []input
	add := func(side hop, spec testpacket.Spec) {
		b, offload := spec.Bytes()
		inputs = append(inputs, input{side, b, offload})
	}
	for _, dscp := range []packet.DSCP{46, 34, 26, 18, 10, 0} {
		add(lan0, testpacket.Spec{Src: client, Dst: server, DSCP: dscp, Len: 200, Partial: true})
	}
	add(lan0, testpacket.Spec{Proto: packet.TCP, Len: 4040, SegmentSize: 1000})
	add(wan, testpacket.Spec{Src: server, Dst: public, Len: 200})
	return func() {
		for _, in := range inputs {
			f.inject(in.side, in.bytes, in.offload)
		}
		f.now += 100 * time.Microsecond
		f.transmit(f.now)
	}, len(inputs) + 3
}

var steadyRates = map[string]qdisc.Rate{"unshaped": 0, "shaped": qdisc.Gbit, "overloaded": 100 * qdisc.Mbit}

func TestForwardingAllocatesNothing(t *testing.T) {
	for name, rate := range steadyRates {
		round, _ := steadyTraffic(newFixture(t, shapedTo(rate)))
		for range 5000 { // until the queues have their length
			round()
		}
		allocations := testing.AllocsPerRun(5000, round)
		if allocations != 0 {
			t.Errorf("%s: %v allocations a round", name, allocations)
		}
	}
}

func TestPacketsQueueSafelyWhileAShaperIsBeingRemoved(t *testing.T) {
	f := newFixture(t, shapedTo(qdisc.Mbit))
	send := func(id uint16) { f.inject(lan0, testpacket.Spec{ID: id, Len: 1000}.Raw(), packet.Offload{}) }
	send(1)
	send(2)
	f.reconfigure(prepare(testConfig()), f.now) // the first still has the link
	send(3)
	send(4)
	f.runDry()
	var ids []uint16
	for _, out := range f.outputs {
		ids = append(ids, header.IPv4(out.Bytes()).ID())
	}
	if !slices.Equal(ids, []uint16{1, 2, 3, 4}) {
		t.Errorf("packets %v came out", ids)
	}
}

func TestARuleCanGiveAClassAndLeaveTheDSCP(t *testing.T) {
	const cs1 = 8
	f := newFixture(t, func(c *Config) {
		c.Rules = []classify.Rule{{KeepDSCP: true, SetClass: true, Treatment: packet.Treatment{Class: packet.AF1}}}
	})
	for range 10 { // past the contract, so the markers have colours to give
		out := f.forwarded(lan0, testpacket.Spec{DSCP: cs1, Len: 1000})
		if out.DSCP() != cs1 {
			t.Fatalf("it leaves as %v", out.DSCP())
		}
	}
	af1 := f.collectStats(f.now).Pipelines[packet.Upload][packet.AF1]
	if af1.Sent.Packets != 10 || af1.Colours[packet.Red] == 0 {
		t.Errorf("AF1 has sent %d, in the colours %v", af1.Sent.Packets, af1.Colours)
	}
}

func TestAConfigWithOnlySidesRoutes(t *testing.T) {
	f := newFixture(t, func(c *Config) {
		*c = Config{Sides: []Side{{Address: netip.MustParsePrefix("198.51.100.1/24")}, {Address: netip.MustParsePrefix("10.0.0.1/24")}}}
	})
	out := f.forwarded(lan0, testpacket.Spec{Len: 1500, DF: true})
	if out.side != wan || out.Src().String() != client {
		t.Errorf("it leaves by side %d from %v", out.side, out.Src())
	}
	f.outputs = nil
	for _, fragment := range (testpacket.Spec{Src: server, Dst: client, Len: 4000}).Fragments(1480) {
		f.inject(wan, fragment, packet.Offload{})
	}
	f.runDry()
	if len(f.outputs) != 3 {
		t.Errorf("%d of 3 fragments come back", len(f.outputs))
	}
}

func TestRunRefusesSidesWithoutDevices(t *testing.T) {
	for _, r := range []*Router{New(Config{}, nil, nil), New(testConfig(), nil, nil), New(testConfig(), make([]Device, 3), nil)} {
		if err := r.Run(t.Context()); err == nil || r.Stats().Flows != 0 {
			t.Errorf("Run gives %v", err)
		}
	}
}
