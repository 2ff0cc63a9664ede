package exec

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"qrouter/internal/daemon/control"
	"qrouter/internal/linux/namespace"
)

// child is the command's process, and what it has sent back during its set-up.
type child struct {
	*exec.Cmd
	netns       *os.File
	tunFd       int
	loopback6Fd int // 0 without one
	watcherPID  int // 0 if there is no resolv.conf watcher
}

// stopResolvWatcher kills the resolv.conf watcher, and waits for it.
func (c *child) stopResolvWatcher() {
	if c.watcherPID > 0 && unix.Kill(c.watcherPID, unix.SIGKILL) == nil {
		_, _ = unix.Wait4(c.watcherPID, nil, 0, nil) // its status is of no interest
	}
}

// startChild returns once the child has set up its network, or failed to.
func startChild(setup childSetup, args []string) (*child, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("create socket pair: %w", err)
	}
	defer func() { _ = unix.Close(pair[0]) }() // holds no data to lose

	// The socket is inherited under its own number. ExtraFiles would use descriptor 3, which may be
	// meant for the command.
	setup.Socket = pair[1]
	_, err = unix.FcntlInt(uintptr(pair[1]), unix.F_SETFD, 0)
	encoded, encodeErr := json.Marshal(setup)
	c := &child{Cmd: childCommand(args, string(encoded))}
	if err = errors.Join(err, encodeErr); err == nil {
		if err = c.Start(); err != nil {
			err = fmt.Errorf("cannot create the namespaces (%w): %s", err, namespace.UserNamespaceAdvice)
		}
	}
	if err = errors.Join(err, unix.Close(pair[1])); err != nil {
		return nil, err
	}
	if err = c.receiveDevice(pair[0]); err != nil {
		_ = c.Wait() // err says more
	}
	return c, err
}

// selfCommand runs this program again, with one more variable.
func selfCommand(args []string, variable string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe")
	// In a nested exec, the command must find this router's control socket, not the outer one's.
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, control.SocketVariable+"=") })
	cmd.Args = args
	cmd.Env = append(env, variable)
	cmd.Stdin = os.Stdin
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	return cmd
}

func childCommand(args []string, setup string) *exec.Cmd {
	cmd := selfCommand(args, setupVariable+"="+setup)
	attr := &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	if !namespace.Privileged() {
		attr.Cloneflags |= unix.CLONE_NEWUSER
		attr.UidMappings = []syscall.SysProcIDMap{{ContainerID: os.Geteuid(), HostID: os.Geteuid(), Size: 1}}
		attr.GidMappings = []syscall.SysProcIDMap{{ContainerID: os.Getegid(), HostID: os.Getegid(), Size: 1}}
		attr.AmbientCaps = []uintptr{unix.CAP_NET_ADMIN, unix.CAP_SYS_ADMIN, unix.CAP_NET_RAW} // a user other than root would lose them in execve
	}
	cmd.SysProcAttr = attr
	return cmd
}

// receiveDevice reads one message: the descriptors and the watcher's PID, or an error message.
func (c *child) receiveDevice(socket int) error {
	text := make([]byte, 4096)
	rights := make([]byte, unix.CmsgSpace(3*4))
	n, controlLen, _, _, err := unix.Recvmsg(socket, text, rights, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return fmt.Errorf("receive the device: %w", err)
	}
	if fds := descriptorsIn(rights[:controlLen]); len(fds) >= 2 {
		c.netns = os.NewFile(uintptr(fds[0]), "network namespace")
		c.tunFd = fds[1]
		if len(fds) > 2 {
			c.loopback6Fd = fds[2]
		}
		c.watcherPID, err = strconv.Atoi(string(text[:n]))
		return err
	}
	if n == 0 {
		return errors.New("interrupted")
	}
	return errors.New(string(text[:n]))
}

var (
	terminating = []os.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM}
	forwarded   = append([]os.Signal{unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGWINCH, unix.SIGCONT}, terminating...)
	keyboard    = []os.Signal{unix.SIGINT, unix.SIGQUIT, unix.SIGWINCH}
)

func ends(s os.Signal) bool { return slices.Contains(terminating, s) }

// catchSignals leaves ignored signals alone, so that the command inherits that, as under nohup.
func catchSignals() <-chan os.Signal {
	signals := make(chan os.Signal, len(forwarded))
	signal.Notify(signals, slices.DeleteFunc(slices.Clone(forwarded), signal.Ignored)...)
	return signals
}

// supervise passes signals on until the command ends, and returns its exit code as a shell would.
func supervise(child *exec.Cmd, signals <-chan os.Signal, pass func(os.Signal)) (code int, err error) {
	ended := make(chan error, 1)
	go func() { ended <- child.Wait() }()
	for {
		select {
		case s := <-signals:
			// The terminal has already sent these to the command, and a second one often means
			// "force".
			if !slices.Contains(keyboard, s) || !namespace.InForeground() {
				pass(s)
			}
		case err := <-ended:
			if child.ProcessState == nil {
				return FailureCode, err
			}
			return namespace.ExitCode(child.ProcessState.Sys().(syscall.WaitStatus)), nil
		}
	}
}
