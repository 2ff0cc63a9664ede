// Package namespace opens, creates and enters Linux namespaces, mainly network namespaces.
//
// It may import nothing of the project's.
package namespace

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"strings"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Net is an open network namespace.
type Net struct {
	handle netns.NsHandle
	name   string
}

// Open opens a namespace by the name that `ip netns` knows, or by path.
func Open(name string) (*Net, error) {
	open := netns.GetFromName
	fix := "create it with `ip netns add " + name + "`"
	if strings.Contains(name, "/") {
		open = netns.GetFromPath
		fix = "a process's namespace is at /proc/PID/ns/net"
	}
	handle, err := open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("network namespace %q does not exist: %s", name, fix)
	}
	if err != nil {
		return nil, fmt.Errorf("open network namespace %q: %w", name, err)
	}
	return &Net{handle: handle, name: name}, nil
}

// New creates a namespace without a name. It lasts while anything uses it.
func New() (*Net, error) {
	n := &Net{}
	err := onOwnThread(func() (err error) {
		if err = unix.Unshare(unix.CLONE_NEWNET); err == nil {
			n.handle, err = netns.GetFromPath(threadNamespacePath)
		}
		return err
	})
	if errors.Is(err, unix.ENOSPC) {
		err = errors.New("there are too many: raise the sysctl user.max_net_namespaces")
	}
	if err != nil {
		return nil, fmt.Errorf("create network namespace: %w", err)
	}
	n.name = n.Path()
	return n, nil
}

// Path returns a path by which this process can open the namespace again.
func (n *Net) Path() string { return fmt.Sprintf("/proc/self/fd/%d", n.handle) }

// Fd returns its descriptor.
func (n *Net) Fd() int { return int(n.handle) }

// HasIPv6 reports whether the kernel supports IPv6.
func HasIPv6() bool {
	_, err := os.Stat("/proc/sys/net/ipv6/conf/default")
	return err == nil
}

// Do runs f inside the namespace. Sockets, devices and child processes that f
// creates belong there; goroutines that it starts do not. A nil Net is the
// process's own namespace.
func (n *Net) Do(f func() error) error {
	if n == nil {
		return f()
	}
	return onOwnThread(func() error {
		switch err := netns.Set(n.handle); {
		case errors.Is(err, unix.EPERM):
			return fmt.Errorf("entering network namespace %q needs CAP_SYS_ADMIN: run as root, or in Docker add --cap-add SYS_ADMIN",
				n.name)
		case errors.Is(err, unix.EINVAL):
			return fmt.Errorf("%q is not a network namespace", n.name)
		case err != nil:
			return fmt.Errorf("enter network namespace %q: %w", n.name, err)
		}
		return f()
	})
}

// Close releases this reference to the namespace.
func (n *Net) Close() {
	if n != nil {
		_ = n.handle.Close() // holds no data to lose
	}
}

const threadNamespacePath = "/proc/thread-self/ns/net"

// onOwnThread runs f, which may change its thread's namespace, where no other
// goroutine can be affected.
func onOwnThread(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		// The main thread determines /proc/self, and cannot be terminated. Hold it, so that the
		// next goroutine gets another.
		if unix.Gettid() == unix.Getpid() {
			defer runtime.UnlockOSThread()
			result <- onOwnThread(f)
			return
		}
		original, err := netns.GetFromPath(threadNamespacePath)
		if err == nil {
			err = f()
			// A thread that cannot switch back stays locked, so Go terminates it with this
			// goroutine.
			if netns.Set(original) == nil {
				runtime.UnlockOSThread()
			}
			err = errors.Join(err, original.Close())
		}
		result <- err
	}()
	return <-result
}
