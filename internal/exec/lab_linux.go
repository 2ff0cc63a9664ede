package exec

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
)

// A lab is three processes, each the child of the one before:
//
//	this one stays outside, and relays signals through a pipe
//	init, PID 1 of a new PID namespace, starts the next and reaps orphans; when it exits, the kernel kills the rest
//	the host (labhost_linux.go) builds the network, runs the routers, and starts the command

// labVariable marks the two inner processes. It holds the stage's letter and the pipe's descriptor.
const labVariable = "QROUTER_LAB_STAGE"

const (
	initStage = "1"
	hostStage = "h"
)

// Lab runs a command, or else a shell, beside the network of a file. It returns as Run does.
func Lab(path string, args []string) (code int, err error) {
	if _, err := config.LoadNetwork(path, namespace.HasIPv6()); err != nil {
		return FailureCode, err
	}
	if err := tun.Available(); err != nil {
		return FailureCode, err
	}
	pipe, down, err := os.Pipe()
	if err != nil {
		return FailureCode, err
	}
	defer func() {
		_ = pipe.Close()
		_ = down.Close()
	}() // the lab has ended
	// The pipe is inherited under its own number. ExtraFiles would use descriptor 3, which may be
	// meant for the command.
	if _, err := unix.FcntlInt(pipe.Fd(), unix.F_SETFD, 0); err != nil {
		return FailureCode, err
	}
	cmd := selfCommand(append([]string{"qrouter-lab", path}, args...), fmt.Sprint(labVariable, "=", initStage, pipe.Fd()))
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWPID}
	if !namespace.Privileged() {
		namespace.InUserNamespace(cmd.SysProcAttr)
	}
	if inForeground() {
		defer restoreForeground()
	}
	signals := catchSignals()
	if err := cmd.Start(); err != nil {
		return FailureCode, fmt.Errorf("cannot create the namespaces (%w): %s", err, namespace.UserNamespaceAdvice)
	}
	return supervise(cmd, signals, func(s os.Signal) { _, _ = down.Write([]byte{byte(s.(syscall.Signal))}) }) // fails if it has just ended
}

// restoreForeground makes this process group the terminal's foreground group again. A shell inside
// the lab cannot, because the group has no id in its PID namespace.
func restoreForeground() {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return
	}
	defer func() { _ = terminal.Close() }() // was only read
	if group, err := unix.IoctlGetUint32(int(terminal.Fd()), unix.TIOCGPGRP); err == nil && errors.Is(unix.Kill(-int(group), 0), unix.ESRCH) {
		signal.Ignore(unix.SIGTTOU)
		_ = unix.IoctlSetPointerInt(int(terminal.Fd()), unix.TIOCSPGRP, unix.Getpgrp()) // an interactive shell does so itself
	}
}

// runLabStage returns the exit code of an inner process.
func runLabStage(stage string) int {
	catchSignals() // and ignore them: the command gets its own from the terminal or the pipe
	fd, err := strconv.Atoi(stage[1:])
	code := FailureCode
	if err = errors.Join(err, os.Unsetenv(labVariable)); err == nil && stage[:1] == initStage {
		code, err = runInit(fd)
	} else if err == nil {
		unix.CloseOnExec(fd)
		code, err = hostLab(os.Args[1], os.Args[2:], os.NewFile(uintptr(fd), "signals"))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "qrouter:", err)
		return cmp.Or(code, FailureCode)
	}
	return code
}

func runInit(pipe int) (code int, err error) {
	host := selfCommand(os.Args, fmt.Sprint(labVariable, "=", hostStage, pipe))
	// Go does not set a parent-death signal in a new PID namespace. If the parent has already died,
	// the closed pipe ends the lab.
	if err := errors.Join(unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0), host.Start()); err != nil {
		return FailureCode, err
	}
	for {
		var status syscall.WaitStatus
		if pid, err := syscall.Wait4(-1, &status, 0, nil); pid == host.Process.Pid {
			return codeOf(status), nil
		} else if err != nil && !errors.Is(err, unix.EINTR) {
			return FailureCode, err
		}
	}
}

// relaySignals passes on the signals from the pipe, and ends the lab if the outer process has died.
func relaySignals(pipe io.Reader, to *exec.Cmd) {
	for number := make([]byte, 1); ; {
		if _, err := pipe.Read(number); err != nil {
			os.Exit(FailureCode)
		}
		_ = to.Process.Signal(syscall.Signal(number[0])) // fails if it has just ended
	}
}
