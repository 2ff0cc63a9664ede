package netstack

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func acknowledgement(number uint32, window uint16, sacked ...uint32) *packet.Packet {
	spec := testpacket.Spec{Proto: packet.TCP, Flags: header.TCPFlagAck, Seq: 1, Ack: number, Partial: true}
	if len(sacked) > 0 {
		spec.TCPOptions = []byte{header.TCPOptionNOP, header.TCPOptionNOP, header.TCPOptionSACK, 10}
	}
	for _, edge := range sacked {
		spec.TCPOptions = binary.BigEndian.AppendUint32(spec.TCPOptions, edge)
	}
	p := spec.Packet()
	p.TCP().SetWindowSize(window)
	return p
}

func nextSegment(t *testing.T, g *Gateway) header.TCP {
	t.Helper()
	p := packet.New(packet.MaxLen)
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); {
		n, offload, _ := g.Read(p.Buffer())
		if n > 0 && p.Parse(n, offload) == packet.Accepted {
			return p.TCP()
		}
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(g.Fd()), Events: unix.POLLIN}}, 100)
	}
	t.Fatal("netstack sent nothing")
	return nil
}

func TestALossIsRepairedWithoutATimeoutWhileTheWindowGrows(t *testing.T) {
	const (
		mss      = 500
		segments = 8
	)
	g, err := New(1500, Policy{}, func(context.Context, packet.Proto, netip.AddrPort) (net.Conn, error) {
		lanConn, hostConn := net.Pipe()
		go func() { _, _ = hostConn.Write(make([]byte, segments*mss)) }()
		return lanConn, nil
	})
	if err != nil {
		t.Fatal(err)
	}
	defer g.Close()
	noTimeouts := tcpip.TCPMinRTOOption(time.Minute)
	if err := g.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &noTimeouts); err != nil {
		t.Fatal(err)
	}

	options := []byte{
		header.TCPOptionMSS,
		4,
		mss >> 8,
		mss & 0xff,
		header.TCPOptionNOP,
		header.TCPOptionNOP,
		header.TCPOptionSACKPermitted,
		2,
	}
	_ = g.Write(testpacket.Spec{Proto: packet.TCP, Flags: header.TCPFlagSyn, TCPOptions: options}.Packet())
	first := nextSegment(t, g).SequenceNumber() + 1
	_ = g.Write(acknowledgement(first, 20_000))
	for sent := uint32(0); sent < segments*mss; {
		segment := nextSegment(t, g)
		sent = segment.SequenceNumber() + uint32(len(segment.Payload())) - first
	}

	lost := first + mss
	_ = g.Write(acknowledgement(lost, 20_000))
	for i := uint32(1); i <= 4; i++ {
		_ = g.Write(acknowledgement(lost, uint16(20_000+1000*i), lost+mss, lost+mss+i*mss))
	}
	for nextSegment(t, g).SequenceNumber() != lost {
		continue
	}
}

func TestAWindowIsNotHeldForLong(t *testing.T) {
	for name, c := range map[string]struct {
		original uint16
		sacked   []uint32
		pinned   int
	}{
		"duplicates":     {100, []uint32{2000, 3000}, maxPinned},
		"window updates": {100, nil, 0},
		"a shut window":  {0, []uint32{2000, 3000}, 0},
	} {
		d := newDupAcks()
		pinned := 0
		d.pinWindow(acknowledgement(1000, c.original))
		for range 3 * maxPinned {
			p := acknowledgement(1000, 5000, c.sacked...)
			d.pinWindow(p)
			if p.TCP().WindowSize() != 5000 {
				pinned++
			}
		}
		if pinned != c.pinned {
			t.Errorf("%s: %d were held, want %d", name, pinned, c.pinned)
		}
	}
}
