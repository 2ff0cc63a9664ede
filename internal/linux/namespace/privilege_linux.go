package namespace

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// Privileged reports whether this process may create namespaces and set up devices in them.
func Privileged() bool { return HasCapability(unix.CAP_SYS_ADMIN) && HasCapability(unix.CAP_NET_ADMIN) }

// HasCapability reports whether a capability is in this process's effective set.
func HasCapability(number int) bool {
	var capabilities [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &capabilities[0])
	return err == nil && capabilities[number/32].Effective&(1<<(number%32)) != 0
}

// rerunVariable marks the re-executed process, so that one that still lacks privileges does not
// loop.
const rerunVariable = "QROUTER_IN_USER_NAMESPACE"

// UserNamespaceAdvice says what to do where user namespaces are unavailable.
const UserNamespaceAdvice = "run as root, or allow user namespaces " +
	"(sysctl user.max_user_namespaces, kernel.unprivileged_userns_clone or kernel.apparmor_restrict_unprivileged_userns); " +
	"in Docker add --cap-add SYS_ADMIN --cap-add NET_ADMIN"

// IsRerun reports whether RerunPrivileged has started this process. The files passed to it start at
// descriptor 3.
func IsRerun() bool { return os.Getenv(rerunVariable) != "" }

// InUserNamespace makes a new process root of a new user namespace.
func InUserNamespace(attr *syscall.SysProcAttr) {
	attr.Cloneflags |= unix.CLONE_NEWUSER
	attr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
	attr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
}

// RerunPrivileged runs this program again, with the same arguments and streams,
// as root of a user namespace with an empty network of its own. If the program
// fails there, the error is an *exec.ExitError.
func RerunPrivileged(ctx context.Context, files ...*os.File) error {
	return rerun(ctx, unix.CLONE_NEWNET, files)
}

// RerunInSameNetwork is RerunPrivileged for a program that still needs the machine's network.
func RerunInSameNetwork(ctx context.Context) error { return rerun(ctx, 0, nil) }

func rerun(ctx context.Context, namespaces uintptr, files []*os.File) error {
	if IsRerun() {
		return errors.New("a user namespace gives no privileges here: " + UserNamespaceAdvice)
	}
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Args = os.Args
	cmd.Env = append(os.Environ(), rerunVariable+"=1")
	cmd.Stdin = os.Stdin
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	cmd.ExtraFiles = files
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: namespaces, Pdeathsig: syscall.SIGKILL}
	InUserNamespace(cmd.SysProcAttr)
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("cannot create a user namespace (%w): %s", err, UserNamespaceAdvice)
	}
	return cmd.Wait()
}
