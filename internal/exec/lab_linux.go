package exec

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/printable"
	"qrouter/internal/record"
)

// A lab is three processes, each the child of the one before:
//
//	this one stays outside, and relays signals through a pipe
//	init, PID 1 of a new PID namespace, starts the next and reaps orphans; when it exits, the kernel kills the rest
//	the host (labhost_linux.go) builds the network, runs the routers, and starts the command

// labVariable marks the two inner processes, and holds a labSetup as JSON.
const labVariable = "QROUTER_LAB_STAGE"

// LabOptions describe a lab.
type LabOptions struct {
	Path string
	// Name is what a second terminal finds it by. It follows from Path unless given.
	Name string
	// Seed, unless nil, replaces the file's.
	Seed *config.Seed
	// Keys replace the file's.
	Keys   config.Keys
	Record record.Options
}

type labSetup struct {
	LabOptions
	IsInit bool
	// The descriptors of the pipe and of the socket for a second terminal. They are inherited under their own
	// numbers: ExtraFiles would use descriptor 3, which may be meant for the command.
	Signals, Socket uintptr
}

func (s labSetup) command(args []string) *exec.Cmd {
	encoded, _ := json.Marshal(s) // it has nothing that could fail
	return selfCommand(args, labVariable+"="+string(encoded))
}

const maxLabName = 40

var notInLabName = regexp.MustCompile(`[^A-Za-z0-9_.-]`)

func (o *LabOptions) chooseName() error {
	if o.Name == "" {
		o.Name = fmt.Sprintf("%.*s", maxLabName, notInLabName.ReplaceAllString(strings.TrimSuffix(filepath.Base(o.Path), ".toml"), "_"))
		return nil
	}
	if notInLabName.MatchString(o.Name) || len(o.Name) > maxLabName {
		return fmt.Errorf("--name: %q is not 1 to %d letters, digits, dots, hyphens and underscores", o.Name, maxLabName)
	}
	if _, err := control.FindLabs(control.LabTarget{Name: o.Name}); err == nil {
		return fmt.Errorf("--name: a lab called %s is running", o.Name)
	}
	return nil
}

// Lab runs a command, or else a shell, beside the network of a file. It returns as Run does.
func Lab(o LabOptions, args []string) (code int, err error) {
	plan, err := config.LoadNetwork(o.Path, namespace.HasIPv6(), o.Keys)
	if err == nil {
		err = errors.Join(o.chooseName(), tun.Available())
	}
	if err != nil {
		return FailureCode, err
	}
	address := control.LabSocket(o.Name, o.Path)
	socket, err := listenInheritably(address)
	if err != nil {
		return FailureCode, fmt.Errorf("open the socket for a second terminal: %w", err)
	}
	pipe, down, err := os.Pipe()
	if err != nil {
		return FailureCode, err
	}
	defer func() {
		_ = pipe.Close()
		_ = down.Close()
		_ = unix.Close(socket)
	}() // the lab has ended
	if _, err := unix.FcntlInt(pipe.Fd(), unix.F_SETFD, 0); err != nil {
		return FailureCode, err
	}
	ended, end := context.WithCancel(context.Background())
	defer end()
	relayDashboards(ended, plan, control.NewLab(address))
	cmd := labSetup{LabOptions: o, IsInit: true, Signals: pipe.Fd(), Socket: uintptr(socket)}.command(append([]string{"qrouter-lab", o.Path}, args...))
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWPID}
	if !namespace.Privileged() {
		namespace.InUserNamespace(cmd.SysProcAttr)
	}
	if namespace.InForeground() {
		defer restoreForeground()
	}
	signals := catchSignals()
	if err := cmd.Start(); err != nil {
		return FailureCode, fmt.Errorf("cannot create the namespaces (%w): %s", err, namespace.UserNamespaceAdvice)
	}
	return supervise(cmd, signals, func(s os.Signal) { _, _ = down.Write([]byte{byte(s.(syscall.Signal))}) }) // fails if it has just ended
}

func listenInheritably(address string) (fd int, err error) {
	if fd, err = unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0); err != nil {
		return 0, err
	}
	if err = unix.Bind(fd, &unix.SockaddrUnix{Name: address}); err == nil {
		err = unix.Listen(fd, unix.SOMAXCONN)
	}
	return fd, err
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
func runLabStage(encoded string) int {
	catchSignals() // and ignore them: the command gets its own from the terminal or the pipe
	var setup labSetup
	code := FailureCode
	err := errors.Join(json.Unmarshal([]byte(encoded), &setup), os.Unsetenv(labVariable))
	if err == nil && setup.IsInit {
		code, err = runInit(setup)
	} else if err == nil {
		unix.CloseOnExec(int(setup.Signals))
		unix.CloseOnExec(int(setup.Socket))
		code, err = hostLab(setup, os.Args[2:])
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "qrouter:", printable.Lines(err.Error()))
		return cmp.Or(code, FailureCode)
	}
	return code
}

func runInit(setup labSetup) (code int, err error) {
	setup.IsInit = false
	host := setup.command(os.Args)
	// Go does not set a parent-death signal in a new PID namespace. If the parent has already died,
	// the closed pipe ends the lab.
	if err := errors.Join(unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0), host.Start()); err != nil {
		return FailureCode, err
	}
	for {
		var status syscall.WaitStatus
		if pid, err := syscall.Wait4(-1, &status, 0, nil); pid == host.Process.Pid {
			return namespace.ExitCode(status), nil
		} else if err != nil && !errors.Is(err, unix.EINTR) {
			return FailureCode, err
		}
	}
}

// relaySignals passes on the signals from the pipe, and ends the lab if the outer process has died.
func relaySignals(pipe io.Reader, to chan<- os.Signal) {
	for number := make([]byte, 1); ; {
		if _, err := pipe.Read(number); err != nil {
			os.Exit(FailureCode)
		}
		to <- syscall.Signal(number[0])
	}
}
