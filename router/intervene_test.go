package router

import (
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func TestResetSendsEachEndTheNumbersThatItExpects(t *testing.T) {
	f := newFixture(t)
	syn := testpacket.Spec{Proto: packet.TCP, Flags: header.TCPFlagSyn, Seq: 100}
	f.forwarded(lan0, syn)
	f.forwarded(wan, testpacket.Spec{Proto: packet.TCP, Src: server, Dst: public, Flags: header.TCPFlagSyn | header.TCPFlagAck, Seq: 500, Ack: 101})
	f.forwarded(lan0, testpacket.Spec{Proto: packet.TCP, Flags: header.TCPFlagAck, Seq: 101, Ack: 501})
	f.outputs = nil
	if !f.reset(syn.Packet().Flow, f.now) || len(f.outputs) != 2 {
		t.Fatalf("%d packets came out, want a reset to each end", len(f.outputs))
	}
	for i, want := range []struct {
		side     hop
		src      string
		seq, ack uint32
	}{{wan, public, 101, 501}, {lan0, server, 501, 101}} {
		out := f.outputs[i]
		tcp := out.TCP()
		if !out.IsReset() || out.side != want.side || out.Src().String() != want.src || tcp.SequenceNumber() != want.seq || tcp.AckNumber() != want.ack {
			t.Errorf("side %d got %v from %v with seq %d and ack %d, want %+v", out.side, tcp.Flags(), out.Src(), tcp.SequenceNumber(), tcp.AckNumber(), want)
		}
	}
}
