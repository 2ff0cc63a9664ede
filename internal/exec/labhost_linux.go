package exec

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/network"
	"qrouter/internal/record"
)

const (
	// insideVariable holds the path of the lab's file, for every process in the lab.
	insideVariable = "QROUTER_LAB"
	// recordVariable holds the directory of the record, into which a command may put its own results.
	recordVariable = "QROUTER_RECORD"
	// namesDir is where `ip netns` looks.
	namesDir = "/run/netns"
)

// hostLab runs in new network, mount and PID namespaces. The network namespace becomes the lab's
// switch.
func hostLab(setup labSetup, args []string) (code int, err error) {
	path, err := filepath.Abs(setup.Path)
	if err != nil {
		return FailureCode, err
	}
	if !namespace.Privileged() {
		return FailureCode, errors.New("a user namespace gives no privileges here: " + namespace.UserNamespaceAdvice)
	}
	plan, err := config.LoadNetwork(setup.Path, namespace.HasIPv6(), setup.Keys)
	if err == nil {
		err = errors.Join(mountPrivateRun(), os.Setenv(insideVariable, path))
	}
	if err != nil {
		return FailureCode, err
	}
	plan.Seed = cmp.Or(setup.Seed, plan.Seed)
	own, err := namespace.Open("/proc/self/ns/net")
	if err != nil {
		return FailureCode, err
	}
	debug.SetGCPercent(10) // the routers' tables are large, and mostly never touched
	log, logs := newLog()
	defer logs.Flush()
	recorder, err := record.Create(setup.Record, log)
	if err == nil && recorder != nil {
		err = os.Setenv(recordVariable, recorder.Dir())
	}
	if err != nil {
		return FailureCode, err
	}
	defer func() { recorder.Close(record.Outcome(code, err)) }()
	lab, err := network.Open(plan, network.Options{
		Keys: setup.Keys, Recorder: recorder,
		Log: log, Path: path, Switch: own, Contained: true, Print: func(host, line string) { fmt.Fprintf(os.Stderr, "%s| %s\n", host, line) },
	})
	if err != nil {
		return FailureCode, err
	}
	signals := make(chan os.Signal, len(forwarded))
	go relaySignals(os.NewFile(setup.Signals, "signals"), signals)
	server := newLabServer(lab, setup.Name)
	defer server.awaitAnswers()
	code, err = runInLab(server, setup, args, signals, logs.Flush)
	if errors.Is(err, network.ErrFailed) {
		err = nil // Close has the cause
	}
	if failure := lab.Close(); failure != nil {
		return FailureCode, errors.Join(err, failure)
	}
	return code, err
}

// runInLab starts the lab, and then the command.
func runInLab(server *labServer, setup labSetup, args []string, signals <-chan os.Signal, flushLog func()) (code int, err error) {
	lab := server.lab
	if err := errors.Join(lab.MountResolverFiles(), bindNamespaces(lab), server.listen(os.NewFile(setup.Socket, "socket"))); err != nil {
		return FailureCode, err
	}
	if code, err := startInterruptibly(lab, signals); code != 0 {
		return code, err
	}
	close(server.started)
	flushLog() // so that warnings stand before the command's output
	cmd := commandOrShell(lab.Plan, args)
	if err := cmd.Start(); err != nil {
		return namespace.StartError(cmd.Args[0], err)
	}
	go func() {
		for {
			select {
			case s := <-signals:
				_ = cmd.Process.Signal(s) // fails if it has just ended
			case <-lab.Done():
				_ = cmd.Process.Kill() // the lab has failed, unless the command has ended
				return
			}
		}
	}()
	return supervise(cmd, nil, nil)
}

// startInterruptibly returns 0 once the lab has started, which takes as long as its programs do.
func startInterruptibly(lab *network.Network, relayed <-chan os.Signal) (code int, err error) {
	var failure error
	returned := make(chan struct{})
	go func() {
		defer close(returned)
		failure = lab.Start()
	}()
	for fromTerminal := catchSignals(); ; {
		var s os.Signal
		select {
		case <-returned:
			if failure != nil {
				return FailureCode, failure
			}
			return 0, nil
		case s = <-relayed:
		case s = <-fromTerminal:
		}
		if ends(s) {
			lab.Interrupt()
			<-returned
			return 128 + int(s.(syscall.Signal)), errors.New("interrupted while the lab was starting")
		}
	}
}

func commandOrShell(plan *config.Network, args []string) *exec.Cmd {
	attr := &syscall.SysProcAttr{}
	if len(args) == 0 {
		args = []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh")}
		fmt.Printf("%v\nRun a command in a host with `qrouter lab exec NAME -- COMMAND`. The lab ends with this shell.\n", plan)
		_, notTerminal := unix.IoctlGetUint32(0, unix.TIOCGPGRP)
		attr.Foreground = notTerminal == nil && namespace.InForeground() // job control needs a process group inside the PID namespace
	}
	cmd := exec.Command(args[0], args[1:]...)
	if errors.Is(cmd.Err, exec.ErrDot) {
		cmd.Err = nil
	}
	cmd.Stdin = os.Stdin
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = attr
	return cmd
}

// hiddenRunEntries are left out of the lab's /run: it has its own, or they would resolve names
// outside the lab.
var hiddenRunEntries = []string{"netns", "qrouter", "nscd", "systemd", "dbus", "avahi-daemon"}

// mountPrivateRun gives the lab a writable /run, into which the machine's directories and files are
// bind-mounted.
func mountPrivateRun() error {
	if err := namespace.StopMountPropagation(); err != nil {
		return fmt.Errorf("cannot change the lab's mounts (%w): %s", err, namespace.UserNamespaceAdvice)
	}
	_ = unix.Mount("proc", "/proc", "proc", 0, "") // where a container forbids this, ps shows the outer PIDs
	namespace.MountSysfs()
	hostRun, err := os.Open("/run")
	if err != nil {
		return err
	}
	defer func() { _ = hostRun.Close() }() // was only read
	entries, err := hostRun.ReadDir(0)
	if err = errors.Join(err, unix.Mount("tmpfs", "/run", "tmpfs", 0, "mode=755"), os.Mkdir(namesDir, 0o755)); err != nil {
		return fmt.Errorf("give the lab its own /run: %w", err)
	}
	for _, entry := range entries {
		if !slices.Contains(hiddenRunEntries, entry.Name()) {
			// The lab can do without an entry that has vanished, or that this user may not read.
			_ = bindEntry(entry, fmt.Sprintf("/proc/self/fd/%d/%s", hostRun.Fd(), entry.Name()), "/run/"+entry.Name())
		}
	}
	return nil
}

func bindEntry(entry fs.DirEntry, from, to string) error {
	switch entry.Type() {
	case fs.ModeSymlink:
		target, err := os.Readlink(from)
		return errors.Join(err, os.Symlink(target, to))
	case fs.ModeDir:
		return errors.Join(os.Mkdir(to, 0o755), unix.Mount(from, to, "", unix.MS_BIND|unix.MS_REC, ""))
	case 0:
		return bindFile(from, to)
	}
	return nil
}

func bindFile(from, to string) error {
	return errors.Join(os.WriteFile(to, nil, 0o444), unix.Mount(from, to, "", unix.MS_BIND, ""))
}

// bindNamespaces makes the hosts known to `ip netns`.
func bindNamespaces(lab *network.Network) error {
	for _, node := range lab.Nodes {
		if node.Namespace != nil {
			if err := bindFile(node.Namespace.Path(), filepath.Join(namesDir, node.Name)); err != nil {
				return fmt.Errorf("name the namespace of %s: %w", node.Name, err)
			}
		}
	}
	return nil
}
