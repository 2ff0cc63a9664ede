package fair

import (
	"math/rand/v2"
	"slices"
	"testing"
)

type member struct {
	id   int
	link Link[member]
}

// ids walks a list in both directions, and fails if they disagree.
func ids(t *testing.T, l *List[member], limit int) (forward []int) {
	t.Helper()
	var backward []int
	for k := l.first; k != nil && len(forward) <= limit; k = k.next {
		forward = append(forward, k.Owner.id)
	}
	for k := l.last; k != nil && len(backward) <= limit; k = k.prev {
		backward = append(backward, k.Owner.id)
	}
	slices.Reverse(backward)
	if !slices.Equal(forward, backward) {
		t.Fatalf("%v from the front, but %v from the back", forward, backward)
	}
	return forward
}

func TestListsAgreeWithSlices(t *testing.T) {
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var lists [2]List[member]
		var models [2][]int
		members := make([]member, 6)
		for i := range members {
			members[i] = member{id: i, link: Link[member]{Owner: &members[i]}}
		}
		for step := range 300 {
			m := &members[rng.IntN(len(members))]
			for i := range models {
				models[i] = slices.DeleteFunc(models[i], func(id int) bool { return id == m.id })
			}
			to := rng.IntN(len(lists))
			wantList := &lists[to]
			switch rng.IntN(3) {
			case 0:
				lists[to].PushBack(&m.link)
				models[to] = append(models[to], m.id)
			case 1:
				lists[to].PushFront(&m.link)
				models[to] = slices.Insert(models[to], 0, m.id)
			default:
				m.link.Leave()
				wantList = nil
			}
			if m.link.List() != wantList {
				t.Fatalf("seed %d, step %d: member %d names the wrong list", seed, step, m.id)
			}
			for i, want := range models {
				var wantFront *member
				if len(want) > 0 {
					wantFront = &members[want[0]]
				}
				got := ids(t, &lists[i], len(members))
				if !slices.Equal(got, want) || lists[i].Front() != wantFront {
					t.Fatalf("seed %d, step %d: list %d is %v, want %v", seed, step, i, got, want)
				}
			}
		}
	}
}

func TestSparesAreReusedOnceEach(t *testing.T) {
	var spares Spares[int]
	first := spares.Get()
	*first = 7
	spares.Put(first)
	if spares.Get() != first || *first != 7 {
		t.Error("the value that was put back did not come back unchanged")
	}
	if spares.Get() == first {
		t.Error("a value that is in use was handed out")
	}
}
