package exec

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
)

// setupVariable holds a childSetup as JSON, and marks the process as the child.
const setupVariable = "QROUTER_EXEC_SETUP"

type childSetup struct {
	Socket         int
	Device         config.Device
	ResolvConf     string // replaces the host's, unless empty
	Env            []string
	LocalhostPorts []uint16
	Loopback       bool
}

// The parent-death signal is set on the main thread, so that thread has to execute the command.
// Only init is sure to run on it.
func init() {
	if os.Getenv(setupVariable)+os.Getenv(resolvWatcherVariable)+os.Getenv(labVariable) != "" {
		runtime.LockOSThread()
	}
}

// Init must be the first thing that main calls. It does not return in the processes that this
// package starts by re-executing the program: the child, the resolv.conf watcher, and a lab's.
func Init() {
	stage := os.Getenv(labVariable)
	if stage != "" {
		os.Exit(runLabStage(stage))
	}
	text := os.Getenv(resolvWatcherVariable)
	if text != "" {
		watchResolvConf(text)
		os.Exit(0)
	}
	encoded := os.Getenv(setupVariable)
	if encoded == "" {
		return
	}
	var setup childSetup
	if json.Unmarshal([]byte(encoded), &setup) != nil || os.Unsetenv(setupVariable) != nil {
		os.Exit(FailureCode)
	}
	unix.CloseOnExec(setup.Socket)
	if err := prepare(setup); err != nil {
		_, _ = unix.Write(setup.Socket, []byte(err.Error())) // the parent reports it, or its absence
		os.Exit(FailureCode)
	}
	namespace.Exec(os.Args, append(os.Environ(), setup.Env...))
}

// prepare sets up the new namespaces, and sends the parent the descriptors of the network namespace, of the TUN
// device and of any loopback6Device.
func prepare(setup childSetup) error {
	if !namespace.Privileged() {
		return errors.New("a user namespace gives no privileges here: " + namespace.UserNamespaceAdvice)
	}
	if len(setup.Device.Peers) > 1 {
		// The new namespace may have inherited disable_ipv6 from the host. If this fails, tun.Open
		// says what to do.
		_ = os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("0"), 0)
	}
	device, err := tun.Open(setup.Device)
	if err != nil {
		return err
	}
	loopback, err := netlink.LinkByName("lo")
	if err == nil {
		err = netlink.LinkSetUp(loopback)
	}
	if err != nil {
		return fmt.Errorf("bring up lo: %w", err)
	}
	// For ping without privileges. Where /proc/sys is read-only, all else still works.
	_ = os.WriteFile("/proc/sys/net/ipv4/ping_group_range", fmt.Appendf(nil, "%d %[1]d", os.Getegid()), 0)

	netns, err := unix.Open("/proc/self/ns/net", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open the network namespace: %w", err)
	}
	fds := []int{netns, device.Fd()}
	if err := divertLocalTraffic(setup); err != nil {
		return err
	}
	if setup.Loopback && len(setup.Device.Peers) > 1 {
		fd, err := openLoopback6()
		if err != nil {
			return fmt.Errorf("--loopback: %w", err)
		}
		fds = append(fds, fd)
	}
	watcherPID := 0
	if setup.ResolvConf != "" {
		if err = namespace.MountText(resolvConf, setup.ResolvConf); err == nil {
			watcherPID, err = startResolvWatcher(setup.ResolvConf)
		}
		if err != nil {
			return fmt.Errorf("give the command its own %s: %w", resolvConf, err)
		}
	}
	if err := dropInheritedCapabilities(); err != nil {
		return fmt.Errorf("drop capabilities: %w", err)
	}
	return unix.Sendmsg(setup.Socket, fmt.Append(nil, watcherPID), unix.UnixRights(fds...), nil, 0)
}

// dropInheritedCapabilities clears the inheritable set. That clears the ambient set too, so the
// command gets no capabilities from it.
func dropInheritedCapabilities() error {
	header := &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var capabilities [2]unix.CapUserData
	if err := unix.Capget(header, &capabilities[0]); err != nil {
		return err
	}
	capabilities[0].Inheritable = 0
	capabilities[1].Inheritable = 0
	return unix.Capset(header, &capabilities[0])
}
