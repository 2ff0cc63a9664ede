package e2e

import (
	"slices"
	"strings"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/internal/daemon/control"
	"qrouter/packet"
)

// This file has what several tests ask of a router's status.

func bestEffort(d control.Direction) control.Class { return d.Classes[packet.BestEffort] }

func hasFinding(s control.Status, text string) bool {
	return slices.ContainsFunc(s.Findings, func(finding string) bool { return strings.Contains(finding, text) })
}

// wantCountersBalance checks that every packet that came in has left, was dropped, or is still held.
func wantCountersBalance(t testing.TB, s control.Status) {
	t.Helper()
	ended := s.SentPackets + s.AbsorbedPackets + s.HeldPackets + rig.SumOf(s.Drops)
	for _, class := range append(s.Upload.Classes, s.Download.Classes...) {
		ended += rig.SumOf(class.Drops) + class.QueuedPackets + class.InFlightPackets - class.DuplicatedPackets
	}
	if ended != s.ReceivedPackets+s.CreatedPackets {
		t.Fatalf("%d packets are accounted for in %+v", ended, s)
	}
}
