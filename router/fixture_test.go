package router

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/internal/linux/poll"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/mark"
	"qrouter/qdisc/queue"
	"qrouter/qdisc/sched"
)

// The sides of the test router.
const (
	lan0 hop = 1
	lan1 hop = 2
)

const (
	client = "10.0.0.2:1000"
	server = "203.0.113.9:2000"
	public = "198.51.100.1:1000"

	inner, forwarded = "10.0.1.2:80", "198.51.100.1:8080"
	client6, server6 = "[fd00::2]:1000", "[2001:db8:9::9]:2000"
)

func testConfig() Config {
	managed := queue.Managed{Limit: queue.Limit{Packets: 1000, Bytes: 1 << 20}, Unit: queue.Packets, Weight: 0.01, PacketTime: time.Millisecond}
	ramp := queue.Ramp{Min: 100, Max: 300, MaxP: 0.1}
	assured := qdisc.ClassConfig{Queue: queue.RIO{Managed: managed, In: ramp, Out: ramp}}
	marked := assured
	marked.Markers = []qdisc.MarkerConfig{
		mark.UFTCM{Contract: qdisc.Mbit, Depth: 1500, MaxLost: 3000, MaxUsers: 8},
		mark.AFM{Contract: qdisc.Mbit, Depth: 1500, Balanced: 1000, Window: time.Second},
	}
	pipeline := qdisc.Config{
		Classes: [...]qdisc.ClassConfig{
			{Queue: queue.FIFO{Limit: managed.Limit}},
			{Queue: queue.FQA{Managed: managed, Min: 100, Max: 300, TargetLoss: 0.01, DriftPeriod: time.Millisecond, MaxFlows: 8}},
			assured, assured, marked,
			{Queue: queue.MFRED{Managed: managed, Ramp: ramp}},
		},
		Scheduler: sched.Fuzzy{
			Base: sched.Weights{10, 4, 4, 4, 4, 3}, Min: sched.Weights{1, 1, 1, 1, 1, 1},
			Low: -0.8, High: 0.6, MinPeriod: 15 * time.Millisecond, MaxPeriod: 60 * time.Millisecond,
		},
	}
	prefix := netip.MustParsePrefix
	return Config{
		Sides: []Side{
			{Address: prefix("198.51.100.1/24"), Address6: prefix("2001:db8::1/64"), Routes: []netip.Prefix{prefix("192.168.5.128/25")}, MTU: 1500},
			{Address: prefix("10.0.0.1/24"), Address6: prefix("fd00::1/64"), Routes: []netip.Prefix{prefix("192.168.0.0/16")}, MTU: 1500},
			{Address: prefix("10.0.1.1/24"), Address6: prefix("fd00:1::1/64"), Routes: []netip.Prefix{prefix("192.168.5.0/24")}, MTU: 1400},
		},
		NAT: nat.Config{
			Address: netip.MustParseAddr("198.51.100.1"), Ports: packet.Range{First: 1, Last: 65535},
			Filtering: nat.AddressAndPortDependent, FilterIPv6: true, Limits: nat.Limits{Flows: 1000, HostFlows: 1000, HostPorts: 1000},
			Forwards: []nat.Forward{{Proto: packet.UDP, Ports: packet.Range{First: 8080, Last: 8080}, To: netip.MustParseAddrPort(inner)}},
			Timeouts: nat.Timeouts{UDP: time.Minute, ICMP: time.Minute, TCPOpening: time.Minute, TCPEstablished: time.Hour, TCPClosing: time.Minute},
		},
		Pipelines:  [...]qdisc.Config{pipeline, pipeline},
		ErrorRate:  100,
		Reassembly: packet.ReassemblyLimits{Timeout: 30 * time.Second, Bytes: 1 << 20},
	}
}

func shapedTo(rate qdisc.Rate) func(*Config) {
	return func(c *Config) {
		c.Pipelines[packet.Upload].Shaper.Rate = rate
		c.Pipelines[packet.Download].Shaper.Rate = rate
	}
}

// output is one write to a device.
type output struct {
	*packet.Packet
	side hop
	at   time.Duration
}

// fixture is a router on fake devices, in virtual time.
type fixture struct {
	*Router
	t       testing.TB
	now     time.Duration
	scratch *packet.Packet
	outputs []output
	discard bool
	refuse  bool
}

type fakeDevice struct {
	Device
	f    *fixture
	side hop
}

func (d fakeDevice) Write(p *packet.Packet) error {
	if d.f.refuse {
		return errors.New("refused")
	}
	if !d.f.discard {
		offload, _ := p.Offload()
		written, cause := testpacket.Parse(bytes.Clone(p.Bytes()), offload)
		if cause != packet.Accepted {
			d.f.t.Fatalf("wrote a packet that is %v: %x", cause, p.Bytes())
		}
		d.f.outputs = append(d.f.outputs, output{written, d.side, d.f.now})
	}
	return nil
}

func newFixture(t testing.TB, changes ...func(*Config)) *fixture {
	cfg := testConfig()
	for _, change := range changes {
		if change != nil {
			change(&cfg)
		}
	}
	f := &fixture{t: t, scratch: packet.New(packet.MaxLen)}
	var devices []Device
	for side := range cfg.Sides {
		devices = append(devices, fakeDevice{f: f, side: hop(side)})
	}
	f.Router = New(cfg, devices, rand.New(rand.NewPCG(1, 1)))
	return f
}

func (f *fixture) inject(from hop, b []byte, offload packet.Offload) {
	f.receive(f.scratch, copy(f.scratch.Buffer()[packet.Headroom:], b), offload, from, f.now)
}

// runDry lets time pass until nothing is queued.
func (f *fixture) runDry() {
	for next := f.transmit(f.now); next != poll.Never; next = f.transmit(f.now) {
		f.now = next
	}
}

// send returns all that the router writes because of one packet.
func (f *fixture) send(from hop, spec testpacket.Spec) []output {
	f.outputs = nil
	b, offload := spec.Bytes()
	f.inject(from, b, offload)
	f.runDry()
	f.checkBalance()
	return f.outputs
}

// forwarded is send for a packet that must come out as one.
func (f *fixture) forwarded(from hop, spec testpacket.Spec) output {
	f.t.Helper()
	outputs := f.send(from, spec)
	if len(outputs) != 1 {
		f.t.Fatalf("%+v: %d packets came out; drops %v", spec, len(outputs), f.stats.Drops)
	}
	if outputs[0].Segments() == 1 {
		outputs[0].FinishChecksum()
		if err := testpacket.Verify(outputs[0].Bytes()); err != nil {
			f.t.Fatal(err)
		}
	}
	return outputs[0]
}

func (f *fixture) checkBalance() {
	s := f.collectStats(f.now)
	ended := s.Sent.Packets + s.Absorbed + s.Held + s.Drops.Total()
	for _, n := range s.Blocks {
		ended += n
	}
	for _, pipeline := range s.Pipelines {
		for _, class := range pipeline {
			ended += class.Drops.Total() + class.RedundantAcks + class.Queued + class.InFlight - class.Duplicated
		}
	}
	if ended != s.Received.Packets+s.Created {
		f.t.Fatalf("%d packets received and %d created, %d accounted for", s.Received.Packets, s.Created, ended)
	}
}
