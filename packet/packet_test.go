package packet_test

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"testing"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func randomEndpoint(rng *rand.Rand) netip.AddrPort {
	a := rng.Uint32()
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{byte(a >> 24), byte(a >> 16), byte(a >> 8), byte(a)}), uint16(rng.Uint32()))
}

func TestRewritingEqualsBuildingAnew(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 50_000 {
		spec := testpacket.Spec{
			Proto: []packet.Proto{packet.TCP, packet.UDP, packet.ICMP}[rng.IntN(3)],
			Src:   randomEndpoint(rng).String(), Dst: randomEndpoint(rng).String(),
			DSCP: packet.DSCP(rng.IntN(64)), ECN: uint8(rng.IntN(4)), TTL: uint8(2 + rng.IntN(254)),
			Options: bytes.Repeat([]byte{1}, 4*rng.IntN(3)), Len: rng.IntN(100), Reply: rng.IntN(2) == 0,
		}
		spec.Partial = spec.Proto != packet.ICMP && rng.IntN(2) == 0
		p := spec.Packet()

		src := randomEndpoint(rng)
		dst := randomEndpoint(rng)
		spec.Src = src.String()
		spec.Dst = dst.String()
		spec.DSCP = packet.DSCP(rng.IntN(64))
		spec.Partial = false
		spec.TTL--
		p.SetSrc(src)
		p.SetDst(dst)
		p.SetDSCP(spec.DSCP)
		p.SetTTL(spec.TTL)
		p.FinishChecksum()

		if err := testpacket.Verify(p.Bytes()); err != nil {
			t.Fatalf("%+v: %v", spec, err)
		}
		// TCP and ICMP may write a zero checksum either way.
		want, _ := spec.Bytes()
		if !bytes.Equal(p.Bytes(), want) && (spec.Proto == packet.UDP || !bytes.Contains(want, []byte{255, 255})) {
			t.Fatalf("%+v:\n got %x\nwant %x", spec, p.Bytes(), want)
		}
	}
}

func TestUDPChecksumOfZeroStaysAndIsNeverMade(t *testing.T) {
	const checksumAt = 26
	p := testpacket.Spec{Len: 40}.Packet()
	for port := range 1 << 16 {
		p.SetSrc(netip.AddrPortFrom(p.Src().Addr(), uint16(port)))
		if [2]byte(p.Bytes()[checksumAt:]) == [2]byte{} {
			t.Fatalf("port %d turned the checksum off", port)
		}
	}
	clear(p.Bytes()[checksumAt:][:2])
	p.SetSrc(netip.MustParseAddrPort("198.51.100.1:7"))
	got := [2]byte(p.Bytes()[checksumAt:])
	if got != [2]byte{} {
		t.Errorf("absent checksum became %x", got)
	}
}

func TestParseRefusesBrokenPackets(t *testing.T) {
	tcp := testpacket.Spec{Proto: packet.TCP, Len: 50}
	udp := testpacket.Spec{Len: 50}
	for name, c := range map[string]struct {
		spec  testpacket.Spec
		at    int
		value byte
	}{
		"version 5":             {tcp, 0, 0x55},
		"IP header too short":   {tcp, 0, 0x44},
		"IP header past end":    {tcp, 0, 0x4f},
		"wrong header checksum": {tcp, 8, 3},
		"TCP header too short":  {tcp, 32, 4 << 4},
		"TCP header past end":   {tcp, 32, 15 << 4},
		"UDP length too short":  {udp, 25, 7},
		"UDP length past end":   {udp, 25, 31},
	} {
		b, offload := c.spec.Bytes()
		b[c.at] = c.value
		_, cause := testpacket.Parse(b, offload)
		if cause != packet.Malformed {
			t.Errorf("%s: %v", name, cause)
		}
	}
	whole, _ := tcp.Bytes()
	for n := range whole {
		_, cause := testpacket.Parse(whole[:n], packet.Offload{})
		if cause != packet.Malformed {
			t.Errorf("first %d bytes: %v", n, cause)
		}
	}
	_, cause := testpacket.Parse(whole, packet.Offload{ChecksumStart: 44, ChecksumOffset: 6})
	if cause != packet.Malformed {
		t.Errorf("checksum field past end: %v", cause)
	}
}

func TestParseFinishesATunnelledChecksum(t *testing.T) {
	inner, offload := testpacket.Spec{Proto: packet.TCP, Len: 90, Partial: true}.Bytes()
	outer, _ := testpacket.Spec{Payload: inner}.Bytes()
	offload.ChecksumStart += len(outer) - len(inner)
	p, cause := testpacket.Parse(outer, offload)
	if cause != packet.Accepted {
		t.Fatal(cause)
	}
	if err := testpacket.Verify(p.Bytes()[len(outer)-len(inner):]); err != nil {
		t.Error(err)
	}
}

func TestAnswerEcho(t *testing.T) {
	request := testpacket.Spec{Proto: packet.ICMP, Src: "10.0.0.2:77", Dst: "10.0.0.1:0", TTL: 1, Len: 61}
	want, _ := testpacket.Spec{Proto: packet.ICMP, Reply: true, Src: request.Dst, Dst: request.Src, Len: 61}.Bytes()
	p := request.Packet()
	if !p.AnswerEcho() || !bytes.Equal(p.Bytes(), want) {
		t.Errorf("got %x\nwant %x", p.Bytes(), want)
	}
	damaged := request.Packet()
	damaged.Bytes()[60]++
	if damaged.AnswerEcho() {
		t.Error("answered a damaged request")
	}
}

func TestCodePoints(t *testing.T) {
	for _, c := range []struct {
		dscp   packet.DSCP
		name   string
		class  packet.Class
		colour packet.Colour
	}{
		{0, "BE", packet.BestEffort, packet.Green}, {8, "CS1", packet.BestEffort, packet.Green},
		{10, "AF11", packet.AF1, packet.Green}, {20, "AF22", packet.AF2, packet.Yellow},
		{30, "AF33", packet.AF3, packet.Red}, {32, "CS4", packet.AF4, packet.Green},
		{34, "AF41", packet.AF4, packet.Green}, {46, "EF", packet.EF, packet.Green},
		{48, "CS6", packet.EF, packet.Green}, {11, "11", packet.BestEffort, packet.Green},
	} {
		p := testpacket.Spec{DSCP: c.dscp}.Packet()
		if c.dscp.String() != c.name || c.dscp.Class() != c.class || p.Colour() != c.colour {
			t.Errorf("%d: got %v %v %v, want %+v", c.dscp, c.dscp, c.dscp.Class(), p.Colour(), c)
		}
	}
	p := testpacket.Spec{DSCP: 18, ECN: 2}.Packet()
	p.SetColour(packet.Red)
	if p.Bytes()[1] != 22<<2|2 {
		t.Errorf("AF21 turned red has TOS %#x", p.Bytes()[1])
	}
}
