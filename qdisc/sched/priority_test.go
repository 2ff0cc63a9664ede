package sched

import (
	"testing"

	"qrouter/packet"
)

func TestPriorityServesInItsOrder(t *testing.T) {
	order := [...]packet.Class{packet.AF1, packet.EF, packet.BestEffort, packet.AF4, packet.AF2, packet.AF3}
	s := Priority{order}.NewScheduler()
	waiting := everyClass
	for _, want := range order {
		for range 100 {
			got := s.Next(waiting)
			if got != want {
				t.Fatalf("%v before %v", got, want)
			}
			s.Charge(want, 1500)
		}
		waiting &^= 1 << want
	}
}
