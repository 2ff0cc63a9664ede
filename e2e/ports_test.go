package e2e

import (
	"io"
	"net"
	"net/netip"
	"testing"

	"qrouter/e2e/rig"
)

// udpRoundTrip sends a datagram and its reply, and returns the source that the receiver saw.
func udpRoundTrip(from, to rig.UDPSocket, address string) netip.AddrPort {
	from.T.Helper()
	from.Send(address, nil)
	_, seenAs := to.Receive()
	to.Send(seenAs, []byte(from.LocalAddr().String()))
	got, _ := from.Receive()
	if string(got) != from.LocalAddr().String() {
		from.T.Errorf("%v got the reply for %s", from.LocalAddr(), got)
	}
	return netip.MustParseAddrPort(seenAs)
}

func TestTheFirstUserOfALowPortKeepsIt(t *testing.T) {
	t.Parallel()
	compareWithMasquerade(t, rig.HomeIP, wireOnly, func(t *testing.T, h *rig.Home, start func()) {
		const ike = rig.FarIP + ":500"
		h.Client.Run("ip address add %s/24 dev eth0", rig.NeighbourIP)
		start()
		peer := h.Server.UDP(ike)
		first := udpRoundTrip(h.Client.UDP(rig.HomeIP+":500"), peer, ike)
		second := udpRoundTrip(h.Client.UDP(rig.NeighbourIP+":500"), peer, ike)
		if first.Port() != 500 || second.Port() == 500 || second.Port() > 511 {
			t.Errorf("two clients on port 500 are seen as %v and %v", first, second)
		}
		nfs := h.Server.Serve(rig.FarIP+":2049", func(conn net.Conn) { _, _ = io.WriteString(conn, conn.RemoteAddr().String()) })
		rig.WantContains(t, rig.ReadAll(t, h.Client.Dial(800, nfs)), rig.PublicIP+":800")

		// The gateway can still start a server on that port, and call the same peer from it.
		own := h.Gateway.UDP(rig.PublicIP + ":500")
		udpRoundTrip(h.Server.UDP(rig.ServerIP+":500"), own, rig.PublicIP+":500")
		udpRoundTrip(own, peer, ike)
	})
}
