package namespace

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// Exit codes for failures other than the command's, the same as those of env(1) and docker.
const (
	FailureCode       = 125
	notExecutableCode = 126
	notFoundCode      = 127
)

// Exec replaces this process with a command, in the namespaces of this thread. If that fails, it
// exits.
func Exec(args, env []string) {
	path, err := exec.LookPath(args[0])
	if err == nil || errors.Is(err, exec.ErrDot) {
		err = syscall.Exec(path, args, env)
	}
	code, err := StartError(args[0], err)
	fmt.Fprintln(os.Stderr, "qrouter:", err)
	os.Exit(code)
}

// StartError returns the exit code and the message for a command that could not be started.
func StartError(name string, cause error) (code int, err error) {
	lookup := new(*exec.Error)
	if errors.As(cause, lookup) {
		cause = (*lookup).Err
	}
	code = notExecutableCode
	if errors.Is(cause, exec.ErrNotFound) || errors.Is(cause, fs.ErrNotExist) {
		code = notFoundCode
	}
	return code, fmt.Errorf("cannot run %s: %w", name, cause)
}

// ExitCode returns a status as a shell would.
func ExitCode(status syscall.WaitStatus) int {
	if status.Signaled() {
		return 128 + int(status.Signal())
	}
	return status.ExitStatus()
}

// InForeground reports whether a terminal sends this process the signals of its keys.
func InForeground() bool {
	terminal, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(terminal) }() // was only read
	group, err := unix.IoctlGetUint32(terminal, unix.TIOCGPGRP)
	return err == nil && int(group) == unix.Getpgrp()
}
