package queue

import (
	"testing"
	"time"

	"qrouter/packet"
)

func TestBLUELearnsFromOverflowAndIdleness(t *testing.T) {
	f := newFixture(BLUE{Limit: Limit{Packets: 5, Bytes: 1e6}, Increment: 0.02, Decrement: 0.002, FreezeTime: 100 * time.Millisecond})
	q := f.Queue.(*blue)
	f.fill(udpPacket, 5)
	now := time.Second
	for ; now < 2*time.Second; now += time.Millisecond {
		f.offer(udpPacket, now)
	}
	wantNear(t, "after a second of overflow", q.probability, 10*0.02, 1e-9)
	f.Dequeue(now)
	wantNear(t, "early drops", f.dropShare(udpPacket, packet.Early), 0.2, 0.05)

	for ; now < 3*time.Second; now += time.Millisecond {
		for range 5 {
			f.Dequeue(now)
		}
		f.offer(udpPacket, now)
	}
	wantNear(t, "after a second of idleness", q.probability, 0.2-10*0.002, 1e-9)
}
