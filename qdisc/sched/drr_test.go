package sched

import (
	"math"
	"math/rand/v2"
	"testing"

	"qrouter/packet"
	"qrouter/qdisc"
)

var paperWeights = Weights{10, 4, 4, 4, 4, 3}

const everyClass = qdisc.ClassSet(1<<packet.NumClasses - 1)

func TestBytesFollowTheWeightsWhateverThePacketSizes(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	r := drr{weights: paperWeights}
	var sent [packet.NumClasses]float64
	total := 0.0
	for range 100_000 {
		class := r.Next(everyClass)
		size := 40 + rng.IntN(250*int(class+1))
		r.Charge(class, size)
		sent[class] += float64(size)
		total += float64(size)
	}
	for class, weight := range paperWeights {
		got := 29 * sent[class] / total
		if math.Abs(got-float64(weight)) > 0.01 {
			t.Errorf("%v got %.3f of 29, want %d", packet.Class(class), got, weight)
		}
	}
}

func TestSparseEFGoesNext(t *testing.T) {
	r := drr{weights: Weights{10, 100, 100, 100, 100, 100}}
	for i := range 10_000 {
		if i%100 == 0 {
			class := r.Next(everyClass)
			if class != packet.EF {
				t.Fatalf("packet %d: EF waits for %v", i, class)
			}
			r.Charge(packet.EF, 200)
		}
		r.Charge(r.Next(everyClass&^1), 1500)
	}
}

func TestClassesAreInterleaved(t *testing.T) {
	r := drr{weights: Weights{100, 1, 1, 1, 1, 100}}
	both := qdisc.ClassSet(0).With(packet.EF).With(packet.BestEffort)
	previous := packet.BestEffort
	for i := range 1000 {
		class := r.Next(both)
		if class == previous {
			t.Fatalf("packet %d: %v twice in a row", i, class)
		}
		r.Charge(class, 1500)
		previous = class
	}
}
