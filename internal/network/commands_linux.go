package network

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"qrouter/internal/linux/namespace"
)

// An exec.Cmd may be started from any thread, so it cannot inherit a host's namespace. Instead it
// re-executes this program with one of these names as argv[0], and init takes over.
const (
	enterName   = "qrouter-lab-enter"
	cleanerName = "qrouter-lab-cleaner"
)

func init() {
	args := os.Args
	switch {
	case len(args) > 4 && args[0] == enterName:
		err := Enter(args[1], args[2], args[3], args[4:])
		fmt.Fprintln(os.Stderr, "qrouter:", err)
		os.Exit(namespace.FailureCode)
	case len(args) == 3 && args[0] == cleanerName:
		runCleaner(args[1], args[2])
		os.Exit(0)
	}
}

// Enter executes a command in a host, and returns only on failure. hostsPath, unless empty,
// replaces /etc/hosts.
func Enter(name, nsPath, hostsPath string, args []string) error {
	runtime.LockOSThread()
	ns, err := netns.GetFromPath(nsPath)
	if err == nil {
		err = netns.Set(ns)
	}
	if err == nil {
		err = unix.Unshare(unix.CLONE_NEWNS | unix.CLONE_NEWUTS)
	}
	if err == nil {
		err = errors.Join(namespace.StopMountPropagation(), unix.Sethostname([]byte(name)))
	}
	if err == nil && hostsPath != "" {
		var hosts []byte
		if hosts, err = os.ReadFile(hostsPath); err == nil {
			err = mountResolverFiles(string(hosts))
		}
	}
	if err != nil {
		return fmt.Errorf("enter host %s: %w", name, err)
	}
	namespace.MountSysfs()
	namespace.Exec(args, os.Environ())
	return nil
}

// Command returns a command that runs in a host. It and its descendants are killed when the network
// is closed.
func (node *Node) Command(args ...string) *exec.Cmd {
	n := node.network
	cmd := exec.CommandContext(n.ctx, "/proc/self/exe")
	cmd.Args = append([]string{enterName, node.Name, sharedPath(node.Namespace.Fd()), sharedPath(int(n.hosts.Fd()))}, args...)
	if !n.Contained && n.ctx.Err() == nil {
		cmd.Err = n.cleaner()
	}
	return cmd
}

// ownID is this process's PID as /proc shows it. It differs from os.Getpid if /proc belongs to
// another PID namespace.
func ownID() string {
	id, _ := os.Readlink("/proc/self") // without /proc no lab is built
	return id
}

// sharedPath returns a path by which another process can open one of this process's descriptors.
func sharedPath(fd int) string { return fmt.Sprintf("/proc/%s/fd/%d", ownID(), fd) }
