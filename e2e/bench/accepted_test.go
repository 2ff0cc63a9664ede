package bench

import (
	"os"
	"path/filepath"

	"qrouter/internal/fortests/target"
)

// These are the ratios by which this build may be worse than that release, each with its reason. They do not apply
// against a later release, which has the same costs.
const (
	acceptedAgainst = "dee2792"

	// The release merged a download's UDP datagrams, so that the host's firewall saw fewer than had arrived. The
	// kernel does not, and the row's target is the kernel's rate.
	acceptedUDPRate = 0.75
	acceptedUDPCost = 1.4
	// Each flow's RTT is measured, and each packet's device is looked up.
	acceptedTimePerPacket     = 1.3
	acceptedTimePerGSOSegment = 1.1
	acceptedTimePerLookup     = 1.2
	// The executable is larger, by the usage history, conntrack and the other services.
	acceptedIdleMemory = 1.18
)

func accepting(ratio float64, c target.Comparison) target.Comparison {
	if filepath.Base(os.Getenv(releasedTreeVariable)) == acceptedAgainst {
		c.Accepted = ratio
	}
	return c
}
