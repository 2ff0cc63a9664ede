package nat

import (
	"bytes"
	"testing"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func TestErrorsAreTranslatedBothWaysHoweverShortTheQuote(t *testing.T) {
	const midway, lanRouter = "192.0.2.1:0", "10.0.0.9:0"
	options := []byte{1, 1, 1, 0}
	for proto, shortest := range map[packet.Proto]int{packet.TCP: 4, packet.UDP: 4, packet.ICMP: 6} {
		f := newFixture(t)
		f.out(testpacket.Spec{Proto: proto, Src: hostB, Dst: server}) // takes hostA's port
		public := f.out(testpacket.Spec{Proto: proto, Src: hostA, Dst: server})
		for n := 24 + shortest; n <= 60; n++ {
			quote := func(src, dst string) []byte {
				return testpacket.Spec{Proto: proto, Src: src, Dst: dst, Reply: src == server, Options: options, Len: 60}.Raw()[:n]
			}
			for d, c := range map[packet.Direction]struct{ sent, want testpacket.Spec }{
				in:  {testpacket.Spec{Src: midway, Dst: public, Quote: quote(public, server)}, testpacket.Spec{Src: midway, Dst: hostA, Quote: quote(hostA, server)}},
				out: {testpacket.Spec{Src: lanRouter, Dst: server, Quote: quote(server, hostA)}, testpacket.Spec{Src: public, Dst: server, Quote: quote(server, public)}},
			} {
				got, cause := f.pass(d, c.sent)
				at := map[packet.Proto]int{packet.TCP: 16, packet.UDP: 6}[proto]
				if n == 24+at+1 {
					continue // half a checksum cannot be corrected
				}
				if cause != packet.Accepted || !bytes.Equal(got.Bytes(), c.want.Raw()) {
					t.Errorf("%v of %d bytes, %v: %v\n got %x\nwant %x", proto, n, d, cause, got.Bytes(), c.want.Raw())
				}
			}
		}
	}
}

func TestErrorsNeitherRefreshNorEndAFlow(t *testing.T) {
	f := newFixture(t)
	public := f.out(testpacket.Spec{Src: hostA, Dst: server})
	f.now = testTimeouts.UDP - 1
	f.want("inbound", f.in(testpacket.Spec{Src: server, Dst: public, Quote: testpacket.Spec{Src: public, Dst: server}.Raw()}), "10.0.0.2:0")
	f.out(testpacket.Spec{Src: hostA, Dst: server, Quote: testpacket.Spec{Src: server, Dst: hostA}.Raw()})
	if f.Len(f.now) != 1 || f.Len(f.now+1) != 0 {
		t.Error("the flow's life changed")
	}
}

func TestBadErrorsAreDropped(t *testing.T) {
	f := newFixture(t)
	public := f.out(testpacket.Spec{Src: hostA, Dst: server})
	about := func(quote []byte) []byte { return testpacket.Spec{Src: server, Dst: public, Quote: quote}.Raw() }
	damaged := func(b []byte, at int) []byte { b[at]++; return b }
	sent := testpacket.Spec{Src: public, Dst: server, Len: 100}
	for name, c := range map[string]struct {
		b    []byte
		want packet.Cause
	}{
		"wrong ICMP checksum":       {damaged(about(sent.Raw()), 70), packet.Malformed},
		"wrong quoted IP checksum":  {about(damaged(sent.Raw(), 8)), packet.Malformed},
		"wrong quoted UDP checksum": {about(damaged(sent.Raw(), 70)), packet.Accepted},
		"no ports":                  {about(sent.Raw()[:23]), packet.Malformed},
		"a first fragment":          {about(sent.Fragments(16)[0]), packet.Accepted},
		"a later fragment":          {about(sent.Fragments(16)[1]), packet.Unsupported},
		"another's packet":          {about(testpacket.Spec{Src: hostA, Dst: server}.Raw()), packet.Malformed},
		"no such flow":              {about(testpacket.Spec{Src: public, Dst: otherPort}.Raw()), packet.Unsolicited},
	} {
		p, _ := testpacket.Parse(c.b, packet.Offload{})
		_, cause := f.Inbound(p, 0)
		if cause != c.want {
			t.Errorf("%s: %v, want %v", name, cause, c.want)
		}
	}
}
