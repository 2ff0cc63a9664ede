package fair

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

type entry struct {
	client netip.Addr
	size   int
	place  Place[entry]
}

func clientAddr(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }

// majority returns the oldest entry of the client that has more than half of the total size, or nil.
func majority(oldestFirst []*entry) *entry {
	total := 0
	sizes := map[netip.Addr]int{}
	for _, e := range oldestFirst {
		total += e.size
		sizes[e.client] += e.size
	}
	for _, e := range oldestFirst {
		if 2*sizes[e.client] > total {
			return e
		}
	}
	return nil
}

func TestOrderAgreesWithASlice(t *testing.T) {
	for seed := range uint64(100) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var order Order[entry]
		var model []*entry      // the oldest first
		var detected netip.Addr // a client that has had the majority ever since it last grew
		for step := range 400 {
			var grown netip.Addr
			i := rng.IntN(max(len(model), 1))
			operation := rng.IntN(7)
			switch {
			case len(model) == 0 || operation < 2:
				e := &entry{client: clientAddr(rng.IntN(3)), size: 1}
				order.Add(&e.place, e, e.client)
				model = append(model, e)
				grown = e.client
			case operation == 2:
				order.Grow(&model[i].place)
				model[i].size++
				grown = model[i].client
			case operation == 3:
				e := model[i]
				order.Renew(&e.place)
				model = append(slices.Delete(model, i, i+1), e)
			default:
				order.Remove(&model[i].place)
				model = slices.Delete(model, i, i+1)
			}

			var oldest *entry
			if len(model) > 0 {
				oldest = model[0]
			}
			heavy := majority(model)
			allowed := []*entry{oldest}
			switch {
			case heavy == nil:
				detected = netip.Addr{}
			case heavy.client == grown || heavy.client == detected:
				detected = heavy.client
				allowed = []*entry{heavy}
			default: // it has the majority only because others have shrunk
				detected = netip.Addr{}
				allowed = append(allowed, heavy)
			}
			if order.Oldest() != oldest || !slices.Contains(allowed, order.Victim()) {
				t.Fatalf("seed %d, step %d: the oldest is at %d and the victim at %d; the majority's oldest is at %d",
					seed, step, slices.Index(model, order.Oldest()), slices.Index(model, order.Victim()), slices.Index(model, heavy))
			}
		}
		for _, e := range model {
			order.Remove(&e.place)
		}
		if len(order.clients) != 0 || order.total != 0 {
			t.Fatalf("seed %d: an empty order has %d clients and a size of %d", seed, len(order.clients), order.total)
		}
	}
}

func TestAFloodEvictsOnlyItsOwnEntries(t *testing.T) {
	const capacity = 100
	var order Order[entry]
	for i := range 10 * capacity {
		e := &entry{client: clientAddr(min(i, 20))} // twenty quiet clients, and then the flood
		if i >= capacity {
			victim := order.Victim()
			if victim.client != e.client {
				t.Fatalf("entry %d evicts that of %v", i, victim.client)
			}
			order.Remove(&victim.place)
		}
		order.Add(&e.place, e, e.client)
	}
}
