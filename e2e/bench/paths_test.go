package bench

import (
	"fmt"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/qdisc"
)

// path is a client, and a server that it reaches through qrouter or a peer.
type path struct {
	name           string
	client, server *rig.Host
	address        string       // of the server
	forwarder      *rig.Process // nil if it is no process of its own
}

func (p path) iperf(options string) rig.Transfer { return p.client.Iperf(p.server, p.address, options) }

func rateSettings(rate qdisc.Rate) string {
	if rate == 0 {
		return ""
	}
	return rig.BothWays(rate.String())
}

func (q build) tunPath(t testing.TB, rate qdisc.Rate) path {
	client, server := rig.NewHost(t), rig.NewHost(t)
	config := rig.WriteConfig(t, rig.LabConfig(client, server, rateSettings(rate)))
	router := rig.AwaitRouter(rig.Start(t, q.binary, "run", "-c", config), config)
	return path{"tun" + q.suffix, client, server, rig.ServerIP, router.Process}
}

func (q build) gatewayPath(t testing.TB, rate qdisc.Rate) path {
	h := rig.NewHome(t, rateSettings(rate))
	h.StartBinary(q.binary)
	return path{"gateway" + q.suffix, h.Client, h.Server, rig.ServerIP, h.Router.Process}
}

func kernelPath(t testing.TB, rate qdisc.Rate) path {
	h := rig.NewHome(t, "")
	h.Masquerade()
	for _, device := range []string{"eth0", "eth1"} {
		if rate != 0 {
			h.Gateway.Run("tc qdisc add dev %s root handle 1: htb default 1", device)
			h.Gateway.Run("tc class add dev %s parent 1: classid 1:1 htb rate %v quantum 60000 burst 1m cburst 1m", device, rate)
		}
	}
	h.WantSeenAs(rig.ServerIP, rig.PublicIP)
	return path{"kernel", h.Client, h.Server, rig.ServerIP, nil}
}

// The other userspace NATs run on a machine, and reach the server by its sockets.

func slirpPath(s *rig.Site) path {
	client := rig.NewHost(s.Machine.T)
	slirp := s.Machine.Start("slirp4netns --configure --mtu 1500 --netns-type path /run/netns/%s tap0", client.Name)
	rig.Eventually(client.T, "slirp4netns", func() bool { return client.Run("ip route show default") != "" })
	return path{"slirp", client, s.Server, rig.FarIP, slirp}
}

func pastaPath(s *rig.Site, mtu int) path {
	client := rig.NewHost(s.Machine.T)
	s.Machine.Route("default via " + rig.FarIP) // pasta copies it
	pasta := s.Machine.Start("pasta --foreground --quiet --runas 0 --config-net --no-map-gw --mtu %d -t none -u none -T none -U none --netns /run/netns/%s", mtu, client.Name)
	rig.Eventually(client.T, "pasta", func() bool { return client.Run("ip route show default") != "" })
	return path{fmt.Sprint("pasta-", mtu), client, s.Server, rig.FarIP, pasta}
}
