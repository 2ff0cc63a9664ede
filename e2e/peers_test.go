package e2e

import (
	"fmt"
	"testing"

	"qrouter/qdisc"
)

// path is a client, and a server that it reaches through qrouter or a peer.
type path struct {
	name           string
	client, server *host
	address        string   // of the server
	forwarder      *process // nil if it is no process of its own
}

func (p path) iperf(options string) transfer { return p.client.iperf(p.server, p.address, options) }

func rateSettings(rate qdisc.Rate) string {
	if rate == 0 {
		return ""
	}
	return bothWays(rate.String())
}

func tunPath(t testing.TB, rate qdisc.Rate) path {
	l := newLab(t, rateSettings(rate))
	return path{"qrouter", l.client, l.server, serverIP, l.router.process}
}

func gatewayPath(t testing.TB, rate qdisc.Rate) path {
	h := startHome(t, rateSettings(rate))
	return path{"gateway", h.client, h.server, serverIP, h.router.process}
}

func kernelPath(t testing.TB, rate qdisc.Rate) path {
	h := newHome(t, "")
	h.gateway.sysctl("net.ipv4.ip_forward", "1")
	h.gateway.run("nft add table ip nat ; add chain ip nat out { type nat hook postrouting priority 100 ; } ; add rule ip nat out oifname eth0 masquerade")
	for _, device := range []string{"eth0", "eth1"} {
		if rate != 0 {
			h.gateway.run("tc qdisc add dev %s root handle 1: htb default 1", device)
			h.gateway.run("tc class add dev %s parent 1: classid 1:1 htb rate %v quantum 60000 burst 1m cburst 1m", device, rate)
		}
	}
	h.wantSeenAs(serverIP, publicIP)
	return path{"kernel", h.client, h.server, serverIP, nil}
}

// The other userspace NATs run on a machine, and reach the server by its sockets.

func slirpPath(s *site) path {
	client := newHost(s.machine.t)
	slirp := s.machine.start("slirp4netns --configure --mtu 1500 --netns-type path /run/netns/%s tap0", client.name)
	eventually(client.t, "slirp4netns", func() bool { return client.run("ip route show default") != "" })
	return path{"slirp", client, s.server, farIP, slirp}
}

func pastaPath(s *site, mtu int) path {
	client := newHost(s.machine.t)
	s.machine.route("default via " + farIP) // pasta copies it
	pasta := s.machine.start("pasta --foreground --quiet --runas 0 --config-net --no-map-gw --mtu %d -t none -u none -T none -U none --netns /run/netns/%s", mtu, client.name)
	eventually(client.t, "pasta", func() bool { return client.run("ip route show default") != "" })
	return path{fmt.Sprint("pasta-", mtu), client, s.server, farIP, pasta}
}
