package nat

import (
	"net/netip"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

const (
	syn, ack, fin, rst = header.TCPFlagSyn, header.TCPFlagAck, header.TCPFlagFin, header.TCPFlagRst
	out, in            = packet.Upload, packet.Download
)

type segment struct {
	d        packet.Direction
	flags    header.TCPFlags
	seq, ack uint32
	payload  int
}

func then(first []segment, more ...segment) []segment {
	return append(first[:len(first):len(first)], more...)
}

func TestTCPTimeouts(t *testing.T) {
	handshake := []segment{{out, syn, 100, 0, 0}, {in, syn | ack, 500, 101, 0}, {out, ack, 101, 501, 0}}
	halfClosed := then(handshake, segment{out, fin | ack, 101, 501, 0}, segment{in, ack, 501, 102, 10})
	closed := then(halfClosed, segment{in, fin | ack, 511, 102, 0}, segment{out, ack, 102, 512, 0})
	opening := testTimeouts.TCPOpening
	established := testTimeouts.TCPEstablished
	closing := testTimeouts.TCPClosing

	// Segments come a second apart, so the expiry also shows whether the last one refreshed the flow.
	const ignored = time.Second
	for name, c := range map[string]struct {
		segments []segment
		lasts    time.Duration
	}{
		"opening":                  {handshake[:1], opening},
		"established":              {handshake, established},
		"simultaneous open":        {[]segment{{out, syn, 100, 0, 0}, {in, syn, 500, 0, 0}, {out, syn | ack, 100, 501, 0}, {in, syn | ack, 500, 101, 0}}, established},
		"opened from outside":      {[]segment{{in, syn, 500, 0, 0}, {out, syn | ack, 100, 501, 0}, {in, ack, 501, 101, 0}}, established},
		"a SYN flood":              {[]segment{{in, syn, 500, 0, 0}, {out, syn | ack, 100, 501, 0}, {in, ack, 501, 1 << 30, 0}}, opening - ignored},
		"picked up halfway":        {[]segment{{out, ack, 100, 500, 10}, {in, ack, 500, 110, 0}}, established},
		"half closed":              {halfClosed, established},
		"closed":                   {closed, closing},
		"reused from inside":       {then(closed, segment{out, syn, 9000, 0, 0}, segment{in, syn | ack, 7, 9001, 0}), established},
		"reused from outside":      {then(closed, segment{in, syn, 7, 0, 0}, segment{out, syn | ack, 9000, 8, 0}, segment{in, ack, 8, 9001, 0}), established},
		"refused":                  {then(handshake[:1], segment{in, rst | ack, 0, 101, 0}), closing},
		"a forged refusal":         {then(handshake[:1], segment{in, rst | ack, 0, 7777, 0}), opening - ignored},
		"reset from outside":       {then(handshake, segment{in, rst, 501, 0, 0}), closing},
		"reset from inside":        {then(handshake, segment{out, rst, 101, 0, 0}), closing},
		"reset out of window":      {then(handshake, segment{in, rst, 1 << 30, 0, 0}), established - ignored},
		"reset behind the window":  {then(handshake, segment{in, rst, 400, 0, 0}), established - ignored},
		"reset after forged data":  {then(handshake, segment{in, ack, 1 << 30, 1 << 20, 10}, segment{in, rst, 1 << 29, 0, 0}), established - 2*ignored},
		"reset after a forged SYN": {[]segment{handshake[0], {in, syn, 1 << 30, 0, 0}, handshake[1], {in, rst, 501, 0, 0}}, closing},
		"a reset nobody took":      {then(handshake, segment{in, rst, 501, 0, 0}, segment{out, ack, 101, 501, 10}), established},
		"a forged SYN":             {then(handshake, segment{in, syn, 1 << 30, 0, 0}), established - ignored},
		"a forged FIN":             {then(halfClosed, segment{in, fin | ack, 511, 1 << 30, 0}), established - ignored},
	} {
		for _, base := range []uint32{0, 1<<32 - 105} { // the second wraps around
			f := newFixture(t, func(c *Config) {
				c.Forwards = []Forward{{Proto: packet.TCP, Ports: packet.Range{First: 5000, Last: 5000}, To: netip.MustParseAddrPort(hostA)}}
			})
			for _, s := range c.segments {
				f.now += time.Second
				spec := testpacket.Spec{Proto: packet.TCP, Src: hostA, Dst: server, Flags: s.flags, Seq: base + s.seq, Ack: base + s.ack, Len: 40 + s.payload}
				if s.d == in {
					spec.Src = server
					spec.Dst = "198.51.100.1:5000"
				}
				if _, cause := f.pass(s.d, spec); cause != packet.Accepted {
					t.Errorf("%s: %+v is %v", name, s, cause)
				}
			}
			if f.Len(f.now+c.lasts-1) != 1 || f.Len(f.now+c.lasts) != 0 {
				t.Errorf("%s does not last %v", name, c.lasts)
			}
		}
	}
}

func TestAResetOpensNoFlow(t *testing.T) {
	f := newFixture(t)
	_, cause := f.pass(out, testpacket.Spec{Proto: packet.TCP, Flags: rst})
	if cause != packet.Unsolicited || f.Len(0) != 0 {
		t.Errorf("%v, with %d flows", cause, f.Len(0))
	}
}
