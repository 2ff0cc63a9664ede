package exec

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/network"
)

const (
	// insideVariable holds the path of the lab's file, for every process in the lab.
	insideVariable = "QROUTER_LAB"
	// namesDir is where `ip netns` looks.
	namesDir = "/run/netns"
)

// hostLab runs in new network, mount and PID namespaces. The network namespace becomes the lab's
// switch.
func hostLab(path string, args []string, signals io.Reader) (code int, err error) {
	if !namespace.Privileged() {
		return FailureCode, errors.New("a user namespace gives no privileges here: " + namespace.UserNamespaceAdvice)
	}
	plan, err := config.LoadNetwork(path, namespace.HasIPv6())
	if err == nil {
		err = errors.Join(mountPrivateRun(), os.Setenv(insideVariable, path))
	}
	if err != nil {
		return FailureCode, err
	}
	own, err := namespace.Open("/proc/self/ns/net")
	if err != nil {
		return FailureCode, err
	}
	debug.SetGCPercent(10) // the routers' tables are large, and mostly never touched
	log, logs := newLog()
	defer logs.Flush()
	lab, err := network.Open(plan, network.Options{Log: log, Path: path, Switch: own, Contained: true})
	if err != nil {
		return FailureCode, err
	}
	defer func() { err = errors.Join(err, lab.Close()) }()
	if err := errors.Join(lab.MountResolverFiles(), bindNamespaces(lab)); err != nil {
		return FailureCode, err
	}
	if err := errors.Join(
		lab.Launch(func(host, line string) { fmt.Fprintf(os.Stderr, "%s| %s\n", host, line) }),
		lab.Start()); err != nil {
		return FailureCode, err
	}
	logs.Flush() // so that warnings stand before the command's output
	cmd := commandOrShell(plan, args)
	if err := cmd.Start(); err != nil {
		return namespace.StartError(cmd.Args[0], err)
	}
	go relaySignals(signals, cmd)
	go func() {
		<-lab.Done()
		_ = cmd.Process.Kill() // a router has failed, unless the command has ended
	}()
	return supervise(cmd, nil, nil)
}

func commandOrShell(plan *config.Network, args []string) *exec.Cmd {
	attr := &syscall.SysProcAttr{}
	if len(args) == 0 {
		args = []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh")}
		fmt.Printf("%v\nRun a command in a host with `qrouter lab exec NAME -- COMMAND`. The lab ends with this shell.\n", plan)
		_, notTerminal := unix.IoctlGetUint32(0, unix.TIOCGPGRP)
		attr.Foreground = notTerminal == nil && inForeground() // job control needs a process group inside the PID namespace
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

// EnterHost executes a command in a host of the lab that this process is in. It returns only on
// failure.
func EnterHost(name string, args []string) error {
	if os.Getenv(insideVariable) == "" {
		return errors.New("this works only inside a lab: start one with `qrouter lab -c FILE`")
	}
	entries, err := os.ReadDir(namesDir)
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	if !slices.Contains(names, name) {
		return errors.Join(
			err,
			fmt.Errorf("the lab has no host %q, and a router runs no programs; its hosts are %s", name, strings.Join(names, ", ")))
	}
	return network.Enter(name, filepath.Join(namesDir, name), "", args)
}
