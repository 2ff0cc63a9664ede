package fair

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

func TestEachGreedyClientGetsThreeQuartersOfWhatIsLeft(t *testing.T) {
	gate := NewGate[int](256)
	got := make([]int, 6)
	for client := range got {
		for got[client] <= 256 && gate.Enter(client) {
			got[client]++
		}
	}
	want := []int{192, 48, 12, 3, 1, 0}
	if !slices.Equal(got, want) {
		t.Errorf("the clients got %v, want %v", got, want)
	}
}

func TestGateAgreesWithCounters(t *testing.T) {
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 0))
		free := 1 + rng.IntN(40)
		gate := NewGate[int](free)
		var used [4]int
		for step := range 500 {
			client := rng.IntN(len(used))
			if used[client] > 0 && rng.IntN(3) == 0 {
				gate.Leave(client)
				used[client]--
				free++
				continue
			}
			want := 4*used[client] < 3*(used[client]+free) // under three quarters of what the others leave
			if gate.Enter(client) != want {
				t.Fatalf("seed %d, step %d: with %d used and %d free, want %v", seed, step, used[client], free, want)
			}
			if want {
				used[client]++
				free--
			}
		}
		for client, n := range used {
			for range n {
				gate.Leave(client)
			}
		}
		if len(gate.used) != 0 {
			t.Fatalf("seed %d: an empty gate remembers %v", seed, gate.used)
		}
	}
}

func TestGateKeepsItsLimitUnderConcurrentUse(t *testing.T) {
	const limit = 3
	gate := NewGate[int](limit)
	var inside atomic.Int32
	var clients sync.WaitGroup
	for client := range 8 {
		clients.Go(func() {
			for range 2000 {
				if !gate.Enter(client) {
					continue
				}
				if inside.Add(1) > limit {
					t.Error("more clients are inside than the limit allows")
				}
				inside.Add(-1)
				gate.Leave(client)
			}
		})
	}
	clients.Wait()
	if gate.free != limit {
		t.Errorf("%d of %d are free at the end", gate.free, limit)
	}
}
