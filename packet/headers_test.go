package packet_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

const src6, dst6 = "[fd00::2]:1000", "[2001:db8::9]:2000"

// withExtensions puts empty extension headers of those types before a UDP header.
func withExtensions(types ...byte) []byte {
	plain := testpacket.Spec{Src: src6, Dst: dst6}.Raw()
	b := slices.Clone(plain[:40])
	b[5] += byte(8 * len(types))
	b[6] = types[0]
	for _, next := range append(types[1:], byte(packet.UDP)) {
		b = append(b, next, 0, 0, 0, 0, 0, 0, 0)
	}
	return append(b, plain[40:]...)
}

func TestExtensionHeaders(t *testing.T) {
	segmentRouting := withExtensions(43)
	segmentRouting[42] = 4
	overlong := withExtensions(60)
	overlong[41] = 2
	for name, c := range map[string]struct {
		b    []byte
		want packet.Cause
	}{
		"a chain":              {withExtensions(0, 60, 44, 60), packet.Accepted},
		"routing type 4":       {segmentRouting, packet.Accepted},
		"routing type 0":       {withExtensions(43), packet.Unsupported},
		"nine headers":         {withExtensions(bytes.Repeat([]byte{60}, 9)...), packet.Unsupported},
		"hop-by-hop not first": {withExtensions(60, 0), packet.Malformed},
		"two fragment headers": {withExtensions(44, 44), packet.Malformed},
		"length past the end":  {overlong, packet.Malformed},
	} {
		p, cause := testpacket.Parse(c.b, packet.Offload{})
		if cause != c.want || cause == packet.Accepted && p.Dst().String() != dst6 {
			t.Errorf("%s: %v, want %v", name, cause, c.want)
		}
	}
}

func TestIPv6KeepsItsFlowLabel(t *testing.T) {
	p := testpacket.Spec{Src: src6, Dst: dst6, DSCP: 10, ECN: 1}.Packet()
	p.SetDSCP(46)
	p.MarkCongestion()
	p.SetTTL(63)
	want := (testpacket.Spec{Src: src6, Dst: dst6, DSCP: 46, ECN: 3, TTL: 63}).Raw()
	if !bytes.Equal(p.Bytes(), want) {
		t.Errorf("got %x\nwant %x", p.Bytes(), want)
	}
}

func TestIPv4Options(t *testing.T) {
	for name, c := range map[string]struct{ before, after []byte }{
		"unknown":           {[]byte{1, 0x94, 3, 9}, []byte{1, 0x94, 3, 9}},
		"record route":      {[]byte{7, 7, 4, 0, 0, 0, 0, 0}, []byte{7, 7, 8, 10, 0, 0, 1, 0}},
		"full record route": {[]byte{7, 7, 8, 1, 2, 3, 4, 0}, []byte{7, 7, 8, 1, 2, 3, 4, 0}},
		"timestamp":         {[]byte{68, 8, 5, 0, 0, 0, 0, 0}, []byte{68, 8, 9, 0, 0, 0, 1, 2}},
		"full timestamp":    {[]byte{68, 8, 9, 0, 5, 5, 5, 5}, []byte{68, 8, 9, 0x10, 5, 5, 5, 5}},
		"with address":      {[]byte{68, 12, 5, 1, 0, 0, 0, 0, 0, 0, 0, 0}, []byte{68, 12, 13, 1, 10, 0, 0, 1, 0, 0, 1, 2}},
		"asked of us":       {[]byte{68, 12, 5, 3, 10, 0, 0, 1, 0, 0, 0, 0}, []byte{68, 12, 13, 3, 10, 0, 0, 1, 0, 0, 1, 2}},
		"asked of another":  {[]byte{68, 12, 5, 3, 10, 0, 0, 9, 0, 0, 0, 0}, []byte{68, 12, 5, 3, 10, 0, 0, 9, 0, 0, 0, 0}},
	} {
		p := testpacket.Spec{Options: c.before}.Packet()
		p.RecordHop(netip.MustParseAddr("10.0.0.1"), time.Date(2026, 1, 2, 0, 0, 0, 258e6, time.UTC))
		if !bytes.Equal(p.Bytes(), testpacket.Spec{Options: c.after}.Raw()) {
			t.Errorf("%s: %v", name, p.Bytes()[20:20+len(c.before)])
		}
	}
	for want, options := range map[packet.Cause][]byte{packet.Unsupported: {131, 3, 4, 0}, packet.Malformed: {7, 5, 4, 0}} {
		_, cause := testpacket.Parse(testpacket.Spec{Options: options}.Bytes())
		if cause != want {
			t.Errorf("%v: %v, want %v", options, cause, want)
		}
	}
}

func TestClampMSS(t *testing.T) {
	const syn = header.TCPFlagSyn
	for name, c := range map[string]struct {
		spec  testpacket.Spec
		after []byte
	}{
		"IPv4":             {testpacket.Spec{Flags: syn, TCPOptions: []byte{2, 4, 5, 180}}, []byte{2, 4, 4, 216}},
		"IPv6":             {testpacket.Spec{Src: src6, Dst: dst6, Flags: syn, TCPOptions: []byte{2, 4, 5, 160}}, []byte{2, 4, 4, 196}},
		"at an odd offset": {testpacket.Spec{Flags: syn, TCPOptions: []byte{3, 3, 7, 2, 4, 5, 180, 0}}, []byte{3, 3, 7, 2, 4, 4, 216, 0}},
		"offloaded":        {testpacket.Spec{Flags: syn, Partial: true, TCPOptions: []byte{2, 4, 5, 180}}, []byte{2, 4, 4, 216}},
		"small already":    {testpacket.Spec{Flags: syn, TCPOptions: []byte{2, 4, 2, 24}}, []byte{2, 4, 2, 24}},
		"no SYN":           {testpacket.Spec{TCPOptions: []byte{2, 4, 5, 180}}, []byte{2, 4, 5, 180}},
	} {
		c.spec.Proto = packet.TCP
		p := c.spec.Packet()
		p.ClampMSS(1280)
		p.FinishChecksum()
		if err := testpacket.Verify(p.Bytes()); err != nil || !bytes.Equal(p.TCP().Options(), c.after) {
			t.Errorf("%s: options %v: %v", name, p.TCP().Options(), err)
		}
	}
}

// FuzzParse checks that whatever Parse accepts can go through every operation, and parses again.
func FuzzParse(f *testing.F) {
	quote := testpacket.Spec{Proto: packet.TCP, Src: "203.0.113.9:1", Dst: "10.0.0.2:1"}.Raw()
	for _, spec := range []testpacket.Spec{
		{Len: 300, Options: []byte{68, 8, 5, 0, 0, 0, 0, 0}},
		{Proto: packet.TCP, Len: 300, Flags: header.TCPFlagSyn, TCPOptions: []byte{2, 4, 5, 180}},
		{Proto: packet.ICMP, Src: src6, Dst: dst6, Options: make([]byte, 6)},
		{Proto: packet.TCP, Src: src6, Dst: dst6, Len: 300},
		{Quote: quote},
	} {
		f.Add(spec.Raw(), uint8(0), uint8(0), uint8(0))
		f.Add(spec.Raw(), uint8(50), uint8(20), uint8(16))
	}
	f.Add(withExtensions(0, 60, 44), uint8(0), uint8(0), uint8(0))
	splitter := packet.Splitter{Pool: packet.NewPool(packet.MaxLen)}
	icmpError := packet.New(packet.MaxErrorLen)
	f.Fuzz(func(t *testing.T, b []byte, segmentSize, start, offset uint8) {
		b = slices.Clone(b)
		testpacket.MendHeader(b)
		p, cause := testpacket.Parse(b, packet.Offload{SegmentSize: int(segmentSize), ChecksumStart: int(start), ChecksumOffset: int(offset)})
		if cause != packet.Accepted || p.IsFragment() {
			return
		}
		reparse := func(q *packet.Packet) {
			offload, _ := q.Offload()
			if _, cause := testpacket.Parse(q.Bytes(), offload); cause != packet.Accepted {
				t.Fatalf("%v: %x", cause, q.Bytes())
			}
			q.Release()
		}
		var quoted packet.Packet
		if p.IsError() && p.Quote(&quoted) == packet.Accepted {
			quoted.SetFlow(packet.Upload)
		}
		if p.HasOptions() {
			p.RecordHop(p.Dst().Addr(), time.Time{})
		}
		p.ClampMSS(100)
		p.SetDSCP(46)
		if p.Fits(100) {
			splitter.Split(p, 100, reparse)
		}
		icmpError.MakeICMPError(packet.TimeExceeded, p, p.Dst().Addr(), 0, 1500)
		reparse(icmpError)
		if p.IsEchoRequest() {
			p.AnswerEcho()
		}
		reparse(p)
	})
}
