package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"qrouter/internal/tundev"
	"qrouter/packet"
)

// relayArgument makes the test binary a relay between the two namespaces that follow.
const relayArgument = "relay"

// relayPath is the ceiling for anything on TUN devices. It is a process of its own,
// like the others: inside the test it would share its caches with both ends of an echo.
func relayPath(t testing.TB) path {
	client, server := newHost(t), newHost(t)
	self, err := os.Executable()
	must(t, err)
	start(t, self, relayArgument, client.name, server.name).await("relaying")
	return path{"relay", client, server, serverIP, nil}
}

// relay has a thread for each direction, which reads and writes whole super-packets and never looks at them.
func relay(client, server string) error {
	var fds []int
	for namespace, address := range map[string]string{client: clientIP, server: serverIP} {
		device, err := tundev.Open(tundev.Config{
			Name: "relay0", MTU: 1500, Offload: true, Namespace: namespace,
			Peers: []netip.Prefix{netip.MustParsePrefix(address + "/24")}, Routes: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")},
		})
		if err != nil {
			return err
		}
		if err := unix.SetNonblock(device.Fd(), false); err != nil {
			return err
		}
		fds = append(fds, device.Fd())
	}
	failed := make(chan error)
	for i := range fds {
		go func() {
			buf := make([]byte, packet.Headroom+packet.MaxLen)
			for {
				if n, err := unix.Read(fds[i], buf); err == nil {
					_, _ = unix.Write(fds[1-i], buf[:n]) // a loss like any other
				} else if !errors.Is(err, unix.EINTR) {
					failed <- err
				}
			}
		}()
	}
	fmt.Println("relaying")
	return <-failed
}
