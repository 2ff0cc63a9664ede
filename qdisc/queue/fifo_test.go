package queue

import (
	"testing"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

func TestFIFOStopsAtTheFirstLimit(t *testing.T) {
	for _, c := range []struct{ length, holds int }{{100, 4}, {500, 2}, {1400, 1}} {
		f := newFixture(FIFO{Limit{Packets: 4, Bytes: 1000}})
		for i := range c.holds {
			if cause := f.offer(testpacket.Spec{Len: c.length}, 0); cause != packet.Accepted {
				t.Errorf("packet %d of %d bytes: %v", i, c.length, cause)
			}
		}
		cause := f.offer(testpacket.Spec{Len: c.length}, 0)
		if cause != packet.Overflow || f.Fill() < 1 {
			t.Errorf("after %d packets of %d bytes: %v, fill %v", c.holds, c.length, cause, f.Fill())
		}
	}
}
