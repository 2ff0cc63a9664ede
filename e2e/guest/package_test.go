//go:build guest

package guest

import (
	"encoding/binary"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

const (
	releasedPackage = "/mnt/released/*.deb"
	currentPackage  = "/mnt/current/*.deb"
)

// It has a disk of its own, on which nothing of qrouter's is installed.
func TestThePackageUpgradesTheReleasedOneAndGoes(t *testing.T) {
	setUpNetwork(t)
	h := home(t)
	rig.Eventually(t, "the WAN", func() bool { return h.Gateway.Reaches(rig.FarIP) && h.Client.Reaches(rig.GatewayIP) })
	installInactive(t, releasedPackage)
	sh(t, `sed s/20mbit/17mbit/ /usr/share/doc/qrouter/gateway.toml >`+configPath+`
		printf '[port_mapping]\nenabled = true\n' >>`+configPath+`
		nft -f /usr/share/doc/qrouter/nftables.conf
		systemctl enable --now qrouter`)
	awaitPings(t)
	config := sh(t, "cat "+configPath)
	rig.WantContains(t, config, "17mbit")

	flow := openFlowThatTheServerDrives(h)
	rig.WantEcho(t, flow, 1000)
	const leasedPort = 5120
	h.Client.Serve(fmt.Sprint(rig.HomeIP, ":", leasedPort), rig.Echo)
	public := leaseTCP(h.Client, leasedPort)
	rig.WantEcho(t, h.Server.Dial(0, public), 1000)

	releasedVersion := sh(t, "qrouter version")
	log := sh(t, "dpkg -i "+currentPackage+" 2>&1")
	if strings.Contains(log, "downgrading") || sh(t, "qrouter version") == releasedVersion {
		t.Errorf("this is no upgrade:\n%s", log)
	}
	sh(t, "systemctl is-enabled qrouter; cmp /usr/bin/qrouter /proc/$(systemctl show --value -p MainPID qrouter)/exe")
	after := sh(t, "cat "+configPath)
	if after != config {
		t.Errorf("the config has become:\n%s", after)
	}
	rig.WantEcho(t, flow, 100_000)
	rig.WantEcho(t, h.Server.Dial(0, public), 1000)
	leases := status(t).Leases
	if len(leases) != 1 {
		t.Errorf("the leases are %+v", leases)
	}

	sh(t, "dpkg --purge qrouter; test -e "+configPath)
	left := sh(t, "tc filter show dev eth0 egress; ip link; find /etc/systemd /usr/bin /usr/lib/systemd /var/lib -name '*qrouter*'")
	if strings.Contains(left, "qr") {
		t.Errorf("this is left:\n%s", left)
	}
	sh(t, "rm "+configPath)
	installInactive(t, currentPackage)
}

// installInactive installs a package on a machine that has no config, where it should start nothing.
func installInactive(t *testing.T, deb string) {
	sh(t, "dpkg -i "+deb)
	state := sh(t, "systemctl is-active qrouter || true")
	if state != "inactive\n" {
		t.Errorf("%s is %s without a config", deb, state)
	}
}

// openFlowThatTheServerDrives connects from the client, which then only echoes, and returns the server's end.
// A packet from the client could make a lost flow anew, while one from the server needs the old one.
func openFlowThatTheServerDrives(h *rig.Home) net.Conn {
	t := h.Client.T
	accepted := make(chan net.Conn, 1)
	client := h.Client.Dial(0, h.Server.Serve(rig.FarIP+":0", func(conn net.Conn) {
		accepted <- conn
		<-t.Context().Done()
	}))
	// The flow has to outlast dpkg on an emulated processor.
	deadline := time.Now().Add(5 * rig.Timeout)
	rig.Must(t, client.SetDeadline(deadline))
	go rig.Echo(client)
	server := <-accepted
	rig.Must(t, server.SetDeadline(deadline))
	return server
}

// leaseTCP maps a port for an hour with NAT-PMP (RFC 6886, section 3.3), and returns its public address.
func leaseTCP(client *rig.Host, port uint16) string {
	const mapTCP, response, seconds = 2, 128, 3600
	request := []byte{0, mapTCP, 0, 0}
	request = binary.BigEndian.AppendUint16(request, port)
	request = binary.BigEndian.AppendUint16(request, port)
	request = binary.BigEndian.AppendUint32(request, seconds)
	socket := client.UDP(rig.HomeIP + ":0")
	socket.Send(rig.GatewayIP+":5351", request)
	reply, _ := socket.Receive()
	if len(reply) != 16 || reply[1] != response+mapTCP || binary.BigEndian.Uint16(reply[2:]) != 0 {
		client.T.Fatalf("NAT-PMP answers % x", reply)
	}
	return fmt.Sprint(rig.PublicIP, ":", binary.BigEndian.Uint16(reply[10:]))
}
