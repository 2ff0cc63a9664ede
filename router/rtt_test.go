package router

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/classify"
	"qrouter/internal/fortests/testpacket"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/queue"
)

const ms = time.Millisecond

// conversation is one flow through a router, whose ends answer each packet after a delay.
type conversation struct {
	*fixture
	proto          packet.Proto
	withTimestamps bool
	// These are by the direction in which an end sends.
	next, echo [packet.NumDirections]uint32
}

func newConversation(t *testing.T, proto packet.Proto, changes ...func(*Config)) *conversation {
	return &conversation{fixture: newFixture(t, changes...), proto: proto, withTimestamps: true}
}

// say sends a packet after a pause, and lets it leave.
func (c *conversation) say(after time.Duration, d packet.Direction, flags header.TCPFlags, length int) {
	c.now += after
	spec := testpacket.Spec{Proto: c.proto, Src: client, Dst: server, Flags: flags, Seq: c.next[d], Ack: c.next[d.Reverse()], Payload: make([]byte, length)}
	from := lan0
	if d == packet.Download {
		from = wan
		spec.Src = server
		spec.Dst = public
	}
	if c.withTimestamps {
		stamp := uint32(c.now / ms)
		spec.TCPOptions = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte{1, 1, 8, 10}, stamp), c.echo[d])
		c.echo[d.Reverse()] = stamp
	}
	c.next[d] += uint32(length)
	if flags.Contains(header.TCPFlagSyn) {
		c.next[d]++
	}
	c.send(from, spec)
}

func (c *conversation) handshake(wanRTT, lanRTT time.Duration) {
	c.say(0, packet.Upload, header.TCPFlagSyn, 0)
	c.say(wanRTT, packet.Download, header.TCPFlagSyn|header.TCPFlagAck, 0)
	c.say(lanRTT, packet.Upload, header.TCPFlagAck, 0)
}

func (c *conversation) wantRTT(when string, want time.Duration) {
	c.t.Helper()
	records, _ := c.table.List(new(nat.Cursor), make([]nat.Record, 10), c.now)
	i := slices.IndexFunc(records, func(r nat.Record) bool { return r.LAN.String() == client })
	if (records[i].RTT - want).Abs() > want/20 {
		c.t.Errorf("%s: the RTT is %v, want %v", when, records[i].RTT, want)
	}
}

func TestAnRTTLeavesOutTheRoutersQueue(t *testing.T) {
	c := newConversation(t, packet.TCP, shapedTo(qdisc.Mbit), func(c *Config) {
		c.Pipelines[packet.Upload].Classes[packet.BestEffort].Queue = queue.FIFO{}
		c.Pipelines[packet.Download].Line.Delay = 7 * ms
	})
	for range 50 {
		b, offload := testpacket.Spec{Src: "10.0.0.9:9", Dst: server, Len: 1500}.Bytes()
		c.inject(lan0, b, offload)
	}
	c.handshake(20*ms, 3*ms)
	if c.now < 500*ms {
		t.Fatalf("the SYN has not waited: %v", c.now)
	}
	c.wantRTT("with an emulated delay", 30*ms)
}

// Otherwise a delay that is set under load would pass for a queue in the modem.
func TestARemoteHostsRTTLeavesOutEmulatedDelays(t *testing.T) {
	c := newConversation(t, packet.TCP, func(c *Config) {
		c.Pipelines[packet.Upload].Line.Delay = 50 * ms
		c.Pipelines[packet.Download].Line.Delay = 7 * ms
		c.Rules = []classify.Rule{{Treatment: packet.Treatment{ExtraDelay: 10 * ms}}}
	})
	c.table.SwapRemoteRTTs(nat.RemoteRTTs{})
	c.handshake(20*ms, 3*ms)
	c.wantRTT("with emulated delays", 100*ms)
	rtt := c.table.SwapRemoteRTTs(nil)[netip.MustParseAddrPort(server).Addr()]
	if (rtt - 20*ms).Abs() > ms {
		t.Errorf("the RTT beyond the router is %v, want 20ms", rtt)
	}
}

func TestAnRTTFollowsThePath(t *testing.T) {
	c := newConversation(t, packet.TCP)
	c.handshake(20*ms, ms)
	for _, rtt := range []time.Duration{100 * ms, 10 * ms} {
		for range 50 {
			c.say(100*ms, packet.Upload, header.TCPFlagAck, 100)
			c.say(rtt, packet.Download, header.TCPFlagAck, 0)
		}
		c.wantRTT("an upload", rtt+ms)
	}
}

func TestAnACKThatWaitsForTheNextSegmentRaisesNoRTT(t *testing.T) {
	c := newConversation(t, packet.TCP)
	c.handshake(20*ms, 0)
	for range 20 {
		c.say(time.Second, packet.Upload, header.TCPFlagAck, 100)
		c.say(15*ms, packet.Upload, header.TCPFlagAck, 100)
		c.say(20*ms, packet.Download, header.TCPFlagAck, 0)
	}
	c.wantRTT("with delayed ACKs", 20*ms)
}

func TestADelayedACKBehindASlowQueueRaisesNoRTT(t *testing.T) {
	c := newConversation(t, packet.TCP, shapedTo(qdisc.Mbit))
	c.handshake(20*ms, 0)
	for range 20 {
		c.now += time.Second
		for range 3 {
			b, offload := testpacket.Spec{Src: "10.0.0.9:9", Dst: server, Len: 1500}.Bytes()
			c.inject(lan0, b, offload)
		}
		c.say(0, packet.Upload, header.TCPFlagAck, 1400)
		c.say(60*ms, packet.Download, header.TCPFlagAck, 0)
	}
	c.wantRTT("with ACKs that wait 40 ms", 20*ms)
}

func TestADownloadsRTTIsCorrectedByTimestamps(t *testing.T) {
	c := newConversation(t, packet.TCP)
	c.handshake(20*ms, 0)
	for range 3000 { // the sender echoes each ACK's timestamp 60 ms later
		c.echo[packet.Download] = uint32(max(c.now+2*ms-60*ms, 0) / ms)
		c.say(2*ms, packet.Download, header.TCPFlagAck, 100)
		c.say(0, packet.Upload, header.TCPFlagAck, 0)
	}
	c.wantRTT("after a route change", 60*ms)
	for range 20 {
		c.say(900*ms, packet.Download, header.TCPFlagAck, 100)
		c.say(0, packet.Upload, header.TCPFlagAck, 0)
	}
	c.wantRTT("while the server has little to send", 60*ms)
}

func TestLossesAndForgeriesDoNotSpoilAnRTT(t *testing.T) {
	c := newConversation(t, packet.TCP)
	c.withTimestamps = false
	c.say(0, packet.Upload, header.TCPFlagSyn, 0)
	c.next[packet.Upload] = 0
	c.now += time.Second
	c.handshake(20*ms, 0)
	c.wantRTT("after a lost SYN", 20*ms)
	for range 10 {
		c.say(time.Second, packet.Upload, header.TCPFlagAck, 100)
		c.now += ms
		c.send(wan, testpacket.Spec{Proto: packet.TCP, Src: server, Dst: public, Flags: header.TCPFlagAck, Ack: 1 << 30})
		c.next[packet.Upload] -= 100
		c.say(300*ms, packet.Upload, header.TCPFlagAck, 100)
		c.say(20*ms, packet.Download, header.TCPFlagAck, 0)
	}
	c.wantRTT("after retransmissions", 20*ms)
}

func TestUDPIsTimedOnlyAfterASilence(t *testing.T) {
	c := newConversation(t, packet.UDP)
	c.say(0, packet.Upload, 0, 100)
	c.wantRTT("unanswered", 0)
	c.say(500*ms, packet.Download, 0, 100)
	c.say(5*time.Second, packet.Upload, 0, 100)
	c.say(30*ms, packet.Download, 0, 100)
	c.wantRTT("once a slow server has answered in time", 30*ms)
	for i := range 1000 {
		c.say(cmp.Or(time.Duration(i%7)*ms, ms), packet.Direction(i%2), 0, 100)
	}
	c.wantRTT("while both ends send at will", 30*ms)
}
