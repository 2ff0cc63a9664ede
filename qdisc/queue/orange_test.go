package queue

import (
	"fmt"
	"testing"
	"time"

	"qrouter/packet"
)

func TestORANGEStatesOfFigure4(t *testing.T) {
	const before = 0.123
	for _, c := range []struct{ length, growth, want float64 }{
		{70, -50, 1}, {40, 1, 0.2}, {40, -15, before}, {40, -16, 0}, {10, 45, 0}, {10, 46, 0.25},
	} {
		q := newFixture(ORANGE{instant, 25, 70, time.Second}).Queue.(*orange)
		q.probability = before
		q.growth = c.growth
		q.update(c.length)
		wantNear(t, fmt.Sprintf("%+v", c), q.probability, c.want, 1e-9)
	}
}

func TestORANGEDropsGreenOnlyWhenFull(t *testing.T) {
	f := newFixture(ORANGE{instant, 25, 70, time.Second})
	for length := range 100 {
		if cause := f.offer(greenPacket, 0); cause != packet.Accepted {
			t.Fatalf("green at length %d: %v", length, cause)
		}
	}
	green := f.offer(greenPacket, 0)
	yellow := f.offer(yellowPacket, 0)
	if green != packet.Overflow || yellow != packet.Forced {
		t.Errorf("when full: %v and %v", green, yellow)
	}
}
