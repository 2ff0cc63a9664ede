package router

import (
	"slices"
	"testing"

	"qrouter/internal/fortests/testpacket"
	"qrouter/packet"
)

// backlog is a device with a number of equal packets waiting.
type backlog struct {
	Device
	data    []byte
	waiting int
}

func (b *backlog) Read(buffer []byte) (int, packet.Offload, error) {
	if b.waiting == 0 {
		return 0, packet.Offload{}, nil
	}
	b.waiting--
	return copy(buffer[packet.Headroom:], b.data), packet.Offload{}, nil
}

func TestTheReadBudgetGrowsOnlyUnderABacklogAndHoldsUpNoCall(t *testing.T) {
	const packets = 4000
	f := newFixture(t)
	data, _ := testpacket.Spec{Proto: packet.UDP, Src: client, Dst: server}.Bytes()
	device := &backlog{Device: f.devices[lan0], data: data, waiting: packets}
	f.devices[lan0] = device

	var taken []int
	budget := minBudget
	for device.waiting > 0 {
		before := device.waiting
		attended := device.waiting
		runCalls := func() {
			if attended-device.waiting > minBudget {
				t.Errorf("a call waits for %d packets", attended-device.waiting)
			}
			attended = device.waiting
		}
		var err error
		budget, err = f.readDevice(lan0, budget, f.scratch, runCalls)
		if err != nil {
			t.Fatal(err)
		}
		runCalls()
		taken = append(taken, before-device.waiting)
	}
	if !slices.Equal(taken, []int{32, 64, 128, 256, 512, 1024, 1024, 960}) || budget != minBudget {
		t.Errorf("budgets of %v, and then %d", taken, budget)
	}
	sent := f.Stats().Sent.Packets
	if sent != packets {
		t.Errorf("%d packets were sent", sent)
	}
}
