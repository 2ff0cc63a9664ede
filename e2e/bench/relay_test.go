package bench

import (
	"fmt"
	"net/netip"
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"qrouter/e2e/rig"
	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/packet"
)

// relayArgument makes the test binary a relay between the two namespaces that follow.
const relayArgument = "relay"

// relayPath is the upper bound for anything on TUN devices. It is a process of its own,
// like the others: inside the test it would share its caches with both ends of an echo.
func relayPath(t testing.TB) path {
	client, server := rig.NewHost(t), rig.NewHost(t)
	self, err := os.Executable()
	rig.Must(t, err)
	// Its threads sleep where Go's scheduler does not see it, which makes it as quick as one in C.
	process := rig.Start(t, "env", "GOMAXPROCS=4", "GOGC=off", "GODEBUG=asyncpreemptoff=1", self, relayArgument, client.Name, server.Name)
	process.Await("relaying")
	return path{"relay", client, server, rig.ServerIP, process}
}

// relay has a thread for each direction, which reads and writes whole GSO packets and never looks at them.
func relay(client, server string) error {
	var fds []int
	for namespace, address := range map[string]string{client: rig.ClientIP, server: rig.ServerIP} {
		device, err := tun.Open(config.Device{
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
				n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(fds[i]), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)))
				if errno == 0 {
					_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(fds[1-i]), uintptr(unsafe.Pointer(&buf[0])), n) // a failure is a loss like any other
				} else if errno != unix.EINTR {
					failed <- errno
				}
			}
		}()
	}
	fmt.Println("relaying")
	return <-failed
}
