package packet_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

// assembly is a Reassembler that checks its counters after every fragment.
type assembly struct {
	*packet.Reassembler
	t                testing.TB
	p                *packet.Packet
	drops            packet.Drops
	now              time.Duration
	added, completed uint64
}

const assemblyBuffers = 300

func newAssembly(t testing.TB) *assembly {
	a := &assembly{t: t, p: packet.New(packet.MaxLen)}
	a.Reassembler = packet.NewReassembler(packet.ReassemblyLimits{Timeout: 30 * time.Second, Bytes: assemblyBuffers * 1500}, packet.NewPool(1500), &a.drops)
	return a
}

// add reports whether the last of the fragments completed a datagram.
func (a *assembly) add(fragments ...[]byte) (complete bool) {
	for _, b := range fragments {
		if testpacket.Load(a.p, b, packet.Offload{}) != packet.Accepted || !a.p.IsFragment() {
			continue
		}
		a.added++
		complete = a.Add(a.p, a.now)
		if complete {
			a.completed++
		}
		held, absorbed := a.Counts()
		if held > assemblyBuffers || a.added != a.completed+absorbed+held+a.drops.Total() {
			a.t.Fatalf("%d added: %d completed, %d absorbed, %d held, drops %v", a.added, a.completed, absorbed, held, a.drops)
		}
	}
	return complete
}

func (a *assembly) refragmented(mtu int) (fragments [][]byte) {
	splitter := packet.Splitter{Pool: packet.NewPool(1500)}
	splitter.Split(a.p, mtu, func(p *packet.Packet) { fragments = append(fragments, p.Bytes()) })
	return fragments
}

func TestFragmentsInAnyOrderLeaveAsTheyWereSent(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	a := newAssembly(t)
	for i := range 3000 {
		spec := testpacket.Spec{ID: uint16(i), Len: 1600 + rng.IntN(1+63_000/(1+i/10))}
		if i%2 == 1 {
			spec.Src = src6
			spec.Dst = dst6
			spec.Options = make([]byte, 6)
		}
		sent := spec.Fragments(8 * (35 + rng.IntN(140)))
		shuffled := slices.Clone(sent)
		rng.Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
		if !a.add(shuffled...) {
			t.Fatalf("%d fragments did not complete; drops %v", len(sent), a.drops)
		}
		if err := testpacket.Verify(a.p.Bytes()); err != nil {
			t.Fatal(err)
		}
		if !slices.EqualFunc(a.refragmented(1500), sent, bytes.Equal) {
			t.Fatalf("datagram %d leaves in other fragments", i)
		}
	}
}

func TestOnlyCopiedOptionsGoIntoLaterFragments(t *testing.T) {
	a := newAssembly(t)
	testpacket.Load(a.p, testpacket.Spec{Options: []byte{0x94, 4, 0, 0, 7, 3, 4, 0}, Len: 100}.Raw(), packet.Offload{})
	fragments := a.refragmented(68)
	if len(fragments) != 2 || !bytes.Equal(fragments[0][20:28], []byte{0x94, 4, 0, 0, 7, 3, 4, 0}) || !bytes.Equal(fragments[1][20:28], []byte{0x94, 4, 0, 0, 1, 1, 1, 0}) {
		t.Errorf("fragments %x", fragments)
	}
}

func TestReassemblyOfOddFragments(t *testing.T) {
	spec := testpacket.Spec{Len: 20 + 48, ECN: 2}
	by16 := spec.Fragments(16)
	by24 := spec.Fragments(24)
	longer := testpacket.Spec{Len: 20 + 96}.Fragments(16)
	spec.ECN = 3
	for name, c := range map[string]struct {
		fragments [][]byte
		complete  bool
		cause     packet.Cause
		drops     uint64
	}{
		"a duplicate":        {[][]byte{by16[0], by16[0], by16[1], by16[2]}, true, packet.Reassembly, 1},
		"an overlap":         {[][]byte{by16[0], by16[1], by24[1]}, false, packet.Malformed, 3},
		"data past the end":  {[][]byte{by16[2], longer[4]}, false, packet.Malformed, 2},
		"an end before data": {[][]byte{longer[4], by16[2]}, false, packet.Malformed, 2},
		"an uneven length":   {spec.Fragments(12)[:1], false, packet.Malformed, 1},
		"too many":           {testpacket.Spec{Len: 20 + 8*257}.Fragments(8), false, packet.Malformed, 257},
		"too long":           {testpacket.Spec{Len: 65536}.Fragments(1480), false, packet.Malformed, 45},
	} {
		a := newAssembly(t)
		if a.add(c.fragments...) != c.complete || a.drops[c.cause] != c.drops {
			t.Errorf("%s: drops %v", name, a.drops)
		}
	}
	a := newAssembly(t)
	if !a.add(by16[0], spec.Fragments(16)[1], by16[2]) || a.p.Bytes()[1] != 3 {
		t.Errorf("a congestion mark on one fragment was lost")
	}
}

func TestReassemblyIsBoundedInTime(t *testing.T) {
	a := newAssembly(t)
	fragments := testpacket.Spec{Len: 100}.Fragments(48)
	a.add(fragments[0])
	next := a.Expire(0)
	if next != 30*time.Second {
		t.Errorf("expires at %v", next)
	}
	a.now = 30 * time.Second
	if a.add(fragments[1]) || a.drops[packet.Reassembly] != 1 {
		t.Errorf("completed late; drops %v", a.drops)
	}
}

func TestAFloodOfFragmentsStopsNoOthers(t *testing.T) {
	a := newAssembly(t)
	for id := range uint16(5000) {
		a.add(testpacket.Spec{Src: "10.0.0.66:1", ID: id, Len: 100}.Fragments(48)[1])
		if !a.add(testpacket.Spec{ID: id, Len: 4000}.Fragments(1480)...) {
			t.Fatalf("datagram %d did not complete", id)
		}
	}
}

func TestASlowDatagramOutlastsAnotherSendersFlood(t *testing.T) {
	for name, bytes := range map[string]int{"memory": 50 * 1500, "datagrams": 1 << 30} {
		a := newAssembly(t)
		complete := false
		a.SetLimits(packet.ReassemblyLimits{Timeout: time.Minute, Bytes: bytes})
		add := func(fragment []byte) bool {
			testpacket.Load(a.p, fragment, packet.Offload{})
			return a.Add(a.p, 0)
		}
		for i, fragment := range (testpacket.Spec{Len: 4000}).Fragments(1480) {
			for id := range uint16(3000) {
				add(testpacket.Spec{Src: "10.0.0.66:1", ID: 3000*uint16(i) + id, Len: 100}.Fragments(48)[1])
			}
			complete = add(fragment)
		}
		held, _ := a.Counts()
		if !complete || held > 1024 {
			t.Errorf("at the limit of %s: complete: %v, with %d fragments held", name, complete, held)
		}
	}
}

// FuzzReassembly reads its input as a script of five bytes for each fragment.
func FuzzReassembly(f *testing.F) {
	f.Add([]byte{0, 1, 9, 0, 0, 0, 1, 9, 2, 0, 0, 1, 9, 1, 0})
	f.Add([]byte{1, 2, 9, 1, 0, 1, 1, 9, 0, 40, 1, 2, 9, 0, 200, 3, 0, 255, 3, 7})
	f.Fuzz(func(t *testing.T, script []byte) {
		a := newAssembly(t)
		for ; len(script) >= 5; script = script[5:] {
			kind := script[0]
			size := int(script[1])
			length := int(script[2])
			index := int(script[3])
			twist := int(script[4])
			spec := testpacket.Spec{ID: uint16(kind >> 1 & 3), Len: 60 + 4*length}
			if kind&1 == 1 {
				spec.Src = src6
				spec.Dst = dst6
			}
			fragments := spec.Fragments(8 + 8*(size%32))
			b := fragments[index%len(fragments)]
			b[twist%len(b)] ^= kind & 0xf8
			testpacket.MendHeader(b)
			a.now += time.Duration(twist) * 20 * time.Millisecond
			if !a.add(b) || !a.p.Fits(1280) || !a.p.LeavesInFragments(1280) {
				continue
			}
			whole := slices.Clone(a.p.Bytes())
			again := newAssembly(t)
			if !again.add(a.refragmented(1280)...) || !bytes.Equal(again.p.Bytes(), whole) {
				t.Fatalf("cut up again, %x gives %x", whole, again.p.Bytes())
			}
		}
	})
}
