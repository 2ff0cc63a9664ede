package wire

import (
	"errors"
	"fmt"
	"io/fs"

	"qrouter/internal/attach/machine"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

// groRate is the download rate from which a read for each packet takes most of a core. From here on the queues keep
// a GSO packet whole.
const groRate = 900 * qdisc.Mbit

// syncGRO has the kernel merge a fast download's TCP segments before they are read. Most drivers do that already,
// but a veth does not, and guides to SQM say to turn it off. The firewall comes after the router, which merges those
// segments anyway. A LAN's packets meet the firewall first, so its interface is left alone. So is a port under
// the WAN, which may carry a LAN or a VM too.
func (a *Attachment) syncGRO(s *machine.Snapshot, cfg *router.Config) {
	wan := a.Names[0]
	index := 0
	if a.devices[0].Coalesces() && cfg.Pipelines[packet.Download].Shaper.Rate >= groRate {
		under := s.DevicesUnder(wan)
		if len(under) == 0 {
			index = ifaceOf(s.Link(wan)).index
		}
		for _, port := range s.PortsWithoutGRO(under) {
			a.warn(fmt.Sprintf("GRO is off on %[1]s, under %[2]s, so a download through it may not reach its rate: run `ethtool -K %[1]s gro on`", port, wan))
		}
	}
	turnedOn, err := a.journal.SetGRO(index)
	switch {
	case turnedOn:
		a.warn(fmt.Sprintf("GRO was off on %s, and is kept on while the router runs, since the download rate needs it; wan.offload = false prevents this", wan))
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		a.warn(fmt.Sprintf("cannot set GRO on %s, so a download may not reach its rate: %v", wan, err))
	}
}
