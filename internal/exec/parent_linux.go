package exec

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"qrouter/internal/linux/namespace"
)

// startChild returns once the child has set up its network, or failed to.
func startChild(setup childSetup, args []string) (child *exec.Cmd, tunFd int, err error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, 0, fmt.Errorf("create socket pair: %w", err)
	}
	defer func() { _ = unix.Close(pair[0]) }() // holds no data to lose

	// It is inherited under its own number: 3 may be one that the command is to get.
	setup.Socket = pair[1]
	_, err = unix.FcntlInt(uintptr(pair[1]), unix.F_SETFD, 0)
	encoded, encodeErr := json.Marshal(setup)
	if err = errors.Join(err, encodeErr); err == nil {
		child = childCommand(args, string(encoded))
		if err = child.Start(); err != nil {
			err = fmt.Errorf("cannot create the namespaces (%w): %s", err, namespace.UserNamespaceAdvice)
		}
	}
	if err = errors.Join(err, unix.Close(pair[1])); err != nil {
		return nil, 0, err
	}
	if tunFd, err = receiveDevice(pair[0]); err != nil {
		_ = child.Wait() // err says more
	}
	return child, tunFd, err
}

func childCommand(args []string, setup string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe")
	cmd.Args, cmd.Env = args, append(os.Environ(), setupVariable+"="+setup)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	attr := &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	if !namespace.Privileged() {
		attr.Cloneflags |= unix.CLONE_NEWUSER
		attr.UidMappings = []syscall.SysProcIDMap{{ContainerID: os.Geteuid(), HostID: os.Geteuid(), Size: 1}}
		attr.GidMappings = []syscall.SysProcIDMap{{ContainerID: os.Getegid(), HostID: os.Getegid(), Size: 1}}
		attr.AmbientCaps = []uintptr{unix.CAP_NET_ADMIN, unix.CAP_SYS_ADMIN} // a user other than root loses the rest
	}
	cmd.SysProcAttr = attr
	return cmd
}

// receiveDevice reads one message: a descriptor, or the reason why there is none.
func receiveDevice(socket int) (fd int, err error) {
	text, control := make([]byte, 4096), make([]byte, unix.CmsgSpace(4))
	n, controlLen, _, _, err := unix.Recvmsg(socket, text, control, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return 0, fmt.Errorf("receive the device: %w", err)
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:controlLen]); len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return fds[0], nil
		}
	}
	if n == 0 {
		return 0, errors.New("interrupted")
	}
	return 0, errors.New(string(text[:n]))
}

var (
	ending    = []os.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM}
	forwarded = append([]os.Signal{unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGWINCH, unix.SIGCONT}, ending...)
	keyboard  = []os.Signal{unix.SIGINT, unix.SIGQUIT, unix.SIGWINCH}
)

func ends(s os.Signal) bool { return slices.Contains(ending, s) }

// catchSignals leaves ignored signals alone, so that the command inherits that, as under nohup.
func catchSignals() <-chan os.Signal {
	signals := make(chan os.Signal, len(forwarded))
	signal.Notify(signals, slices.DeleteFunc(slices.Clone(forwarded), signal.Ignored)...)
	return signals
}

// supervise passes signals on until the command ends, and returns its exit code as a shell would.
func supervise(child *exec.Cmd, signals <-chan os.Signal) (code int, err error) {
	ended := make(chan error, 1)
	go func() { ended <- child.Wait() }()
	for {
		select {
		case s := <-signals:
			// A terminal signals the command itself, and twice often means "force".
			if !slices.Contains(keyboard, s) || !inForeground() {
				_ = child.Process.Signal(s) // fails if it has just ended
			}
		case err := <-ended:
			if child.ProcessState == nil {
				return FailureCode, err
			}
			if status := child.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
				return 128 + int(status.Signal()), nil
			}
			return child.ProcessState.ExitCode(), nil
		}
	}
}

func inForeground() bool {
	terminal, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(terminal) }() // only asked
	group, err := unix.IoctlGetUint32(terminal, unix.TIOCGPGRP)
	return err == nil && int(group) == unix.Getpgrp()
}
