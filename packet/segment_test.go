package packet_test

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func split(s *packet.Splitter, p *packet.Packet) []*packet.Packet {
	var segments []*packet.Packet
	for i := range p.Segments() {
		segments = append(segments, s.Segment(p, i))
	}
	return segments
}

func randomGSOPacket(rng *rand.Rand) testpacket.Spec {
	payload := make([]byte, 1+rng.IntN(20_000))
	for i := range payload {
		payload[i] = byte(rng.Uint32())
	}
	addresses := [][2]string{{}, {src6, dst6}}[rng.IntN(2)]
	return testpacket.Spec{
		Src: addresses[0], Dst: addresses[1],
		Proto: []packet.Proto{packet.TCP, packet.UDP}[rng.IntN(2)], Payload: payload, SegmentSize: 48 + rng.IntN(1390),
		ID: uint16(rng.Uint32()), Seq: -uint32(rng.IntN(20_000)),
		Flags: header.TCPFlagAck | header.TCPFlagCwr | header.TCPFlagPsh | header.TCPFlagFin,
	}
}

func TestSegmentsAreWhatTheSenderWouldHaveBuilt(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	splitter := &packet.Splitter{Pool: packet.NewPool(1500)}
	for range 200 {
		spec := randomGSOPacket(rng)
		whole := spec.Packet()
		segments := split(splitter, whole)
		payloads := slices.Collect(slices.Chunk(spec.Payload, spec.SegmentSize))
		if len(segments) != len(payloads) {
			t.Fatalf("%d segments, want %d", len(segments), len(payloads))
		}
		size := 0
		for i, segment := range segments {
			want := testpacket.Spec{
				Proto: spec.Proto, Src: spec.Src, Dst: spec.Dst, Payload: payloads[i], Partial: true,
				ID: spec.ID + uint16(i), Seq: spec.Seq + uint32(i*spec.SegmentSize), Flags: header.TCPFlagAck,
			}
			if i == 0 {
				want.Flags |= header.TCPFlagCwr
			}
			if i == len(segments)-1 {
				want.Flags |= header.TCPFlagPsh | header.TCPFlagFin
			}
			if !bytes.Equal(segment.Bytes(), want.Packet().Bytes()) {
				t.Fatalf("segment %d of %d differs", i, len(segments))
			}
			segment.FinishChecksum()
			if err := testpacket.Verify(segment.Bytes()); err != nil {
				t.Fatal(err)
			}
			size += segment.Size()
			segment.Release()
		}
		if whole.Size() != size {
			t.Fatalf("GSO packet counts as %d bytes, its segments as %d", whole.Size(), size)
		}
	}
}

func TestGROUndoesSplitting(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	splitter := &packet.Splitter{Pool: packet.NewPool(1500)}
	gro := packet.NewGRO()
	for range 200 {
		whole := randomGSOPacket(rng).Packet()
		for _, segment := range split(splitter, whole) {
			if !gro.Add(segment) {
				t.Fatal("refused the next segment")
			}
		}
		merged := gro.Take()
		got, _ := merged.Offload()
		want, _ := whole.Offload()
		if !bytes.Equal(merged.Bytes(), whole.Bytes()) || got != want || merged.Segments() != whole.Segments() {
			t.Fatalf("merged packet differs: offload %+v, want %+v", got, want)
		}
	}
}

func TestGROKeepsApartWhatDiffers(t *testing.T) {
	splitter := &packet.Splitter{Pool: packet.NewPool(1500)}
	spec := testpacket.Spec{Proto: packet.TCP, ECN: 2, Len: 5000, SegmentSize: 1000}
	ours := split(splitter, spec.Packet())
	theirs := split(splitter, spec.Packet())
	ours[1].MarkCongestion()
	for name, next := range map[string]*packet.Packet{"marked": ours[1], "after a drop": ours[2], "another's": theirs[1]} {
		gro := packet.NewGRO()
		if !gro.Add(ours[0]) || gro.Add(next) {
			t.Errorf("merged a segment that is %s", name)
		}
	}
}

func TestTheHostStampIsInheritedByCopiesAndClearedByParse(t *testing.T) {
	device := netip.MustParseAddr("fd00::7")
	spec := testpacket.Spec{Src: "10.0.0.2:1", Len: 3028, SegmentSize: 1000}
	p := spec.Packet()
	if p.Host() != p.Flow.LAN.Addr() {
		t.Errorf("without a stamp the host is %v", p.Host())
	}
	p.SetHost(device)
	splitter := packet.Splitter{Pool: packet.NewPool(1500)}
	copies := []*packet.Packet{p.Clone()}
	splitter.Split(p, 600, func(fragment *packet.Packet) { copies = append(copies, fragment) })
	for i, copied := range copies {
		if copied.Host() != device {
			t.Errorf("copy %d belongs to %v", i, copied.Host())
		}
	}
	testpacket.Load(p, testpacket.Spec{Src: "10.0.0.3:1"}.Raw(), packet.Offload{})
	p.SetFlow(packet.Upload)
	if p.Host() != netip.MustParseAddr("10.0.0.3") {
		t.Errorf("the next packet in the buffer belongs to %v", p.Host())
	}
}
