package machine

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

// groRate is the download rate from which a read for each packet takes most of a core. From here on the queues keep
// a GSO packet whole.
const groRate = 900 * qdisc.Mbit

// With one of these features, GRO also merges UDP datagrams that are forwarded.
var udpGROFeatures = []string{"rx-udp-gro-forwarding", "rx-gro-list"}

// GRO has the kernel merge a fast download's TCP segments before they are read. Most drivers do that already, but a
// veth does not, and guides to SQM say to turn it off.
type GRO struct {
	Journal *Journal
	Warn    func(warning string)
	// Offload says that the WAN's TUN device takes merged packets.
	Offload bool
	// MayTurnOn is for a router that reads a download before the firewall does, and merges its TCP segments anyway.
	MayTurnOn bool
}

// Sync turns GRO on for the WAN while the download rate needs it, unless that could change what a firewall sees. It
// then names the ports that lack it instead. A port under the WAN is never changed, since it may carry a LAN or a VM too.
func (g GRO) Sync(s *Snapshot, wan string, cfg *router.Config) {
	link := s.Link(wan)
	isNeeded := link != nil && g.Offload && cfg.Pipelines[packet.Download].Shaper.Rate >= groRate
	if !isNeeded {
		g.set(wan, 0)
		return
	}
	under := s.DevicesUnder(wan)
	if g.MayTurnOn && len(under) == 0 && udpGROFeature(wan) == "" {
		g.set(wan, link.Index)
		return
	}
	g.set(wan, 0)
	for _, port := range s.portsWithoutGRO(append(under, wan)) {
		fix := fmt.Sprintf("run `ethtool -K %s gro on`", port)
		feature := udpGROFeature(port)
		if feature != "" {
			fix = fmt.Sprintf("run `ethtool -K %[1]s gro on %[2]s off`; with %[2]s, GRO would merge UDP datagrams before the firewall", port, feature)
		}
		g.Warn(fmt.Sprintf("GRO is off on %s, so a download through it may not reach its rate: %s", port, fix))
	}
}

func (g GRO) set(wan string, index int) {
	turnedOn, err := g.Journal.setGRO(index)
	switch {
	case turnedOn:
		g.Warn(fmt.Sprintf("GRO was off on %s, and is kept on while the router runs, since the download rate needs it; wan.offload = false prevents this", wan))
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		g.Warn(fmt.Sprintf("cannot set GRO on %s, so a download may not reach its rate: %v", wan, err))
	}
}

// udpGROFeature returns the one of udpGROFeatures that an interface has on, or "".
func udpGROFeature(name string) string {
	all, _ := features(name) // setting GRO reports an interface that cannot be asked
	for _, feature := range udpGROFeatures {
		if all[feature] {
			return feature
		}
	}
	return ""
}

// portsWithoutGRO returns the physical ports and veths among those interfaces that have GRO off.
func (s *Snapshot) portsWithoutGRO(names []string) (ports []string) {
	for _, link := range s.Links {
		name := link.Attrs().Name
		isPort := link.Type() == "device" || link.Type() == "veth"
		if !isPort || !slices.Contains(names, name) {
			continue
		}
		all, err := features(name)
		if err == nil && !all[groFeature] {
			ports = append(ports, name)
		}
	}
	return ports
}
