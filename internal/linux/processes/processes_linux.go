// Package processes finds the processes in some namespaces, signals them, and sees to it that they end with this one.
//
// It may import nothing of the project's.
package processes

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Process keeps referring to the same one even if its PID is reused, until it is closed.
type Process struct{ dir int }

// List is some processes.
type List []Process

// In returns the processes that are in one of the namespaces, which are open files of that kind, such as "net".
func In(kind string, namespaces ...*os.File) List { return find(kind, namespaces, "") }

func find(kind string, namespaces []*os.File, exceptPID string) (found List) {
	wanted := map[uint64]bool{}
	for _, file := range namespaces {
		var ns unix.Stat_t
		if unix.Fstat(int(file.Fd()), &ns) == nil {
			wanted[ns.Ino] = true
		}
	}
	own := OwnID()
	dirs, _ := filepath.Glob("/proc/[0-9]*") // the pattern is valid
	for _, path := range dirs {
		dir, err := unix.Open(path, unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		if err != nil {
			continue
		}
		var ns unix.Stat_t
		if pid := filepath.Base(path); pid != own && pid != exceptPID && unix.Fstatat(dir, "ns/"+kind, &ns, 0) == nil && wanted[ns.Ino] {
			found = append(found, Process{dir})
		} else {
			_ = unix.Close(dir) // holds no data to lose
		}
	}
	return found
}

// OwnID is this process's PID as /proc shows it. It differs from os.Getpid if /proc belongs to
// another PID namespace.
func OwnID() string {
	id, _ := os.Readlink("/proc/self") // without /proc, no process is found either
	return id
}

// Close releases the processes.
func (l List) Close() {
	for _, p := range l {
		_ = unix.Close(p.dir) // holds no data to lose
	}
}

// Signal reports whether any process has got the signal.
func (l List) Signal(signal syscall.Signal) (sent bool) {
	for _, p := range l {
		sent = unix.PidfdSendSignal(p.dir, signal, nil, 0) == nil || sent
	}
	return sent
}

// HaveEnded reports whether every thread has, so that all their files are closed.
func (l List) HaveEnded() bool { return l.areAllIn("ZX") }

// AreStopped reports whether no thread runs on.
func (l List) AreStopped() bool { return l.areAllIn("ZXTt") }

func (l List) areAllIn(states string) bool {
	for _, p := range l {
		if slices.ContainsFunc(p.threadStates(), func(state string) bool { return !strings.Contains(states, state) }) {
			return false
		}
	}
	return true
}

// threadStates returns the letters of proc_pid_stat(5), or none if the process is gone.
func (p Process) threadStates() (states []string) {
	fd, err := unix.Openat(p.dir, "task", unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	tasks := os.NewFile(uintptr(fd), "task")
	defer func() { _ = tasks.Close() }() // was only read
	names, _ := tasks.Readdirnames(0)    // it may have ended
	stat := make([]byte, 512)
	for _, name := range names {
		file, err := unix.Openat(fd, name+"/stat", unix.O_CLOEXEC, 0)
		if err != nil {
			continue
		}
		n, _ := unix.Read(file, stat)
		_ = unix.Close(file) // was only read
		stat := stat[:max(n, 0)]
		if fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:]); len(fields) > 0 {
			states = append(states, string(fields[0]))
		}
	}
	return states
}

// Busy returns the inode numbers of the namespaces of that kind in which a thread runs, or waits for a disk.
func Busy(kind string, namespaces ...*os.File) map[uint64]bool {
	found := In(kind, namespaces...)
	defer found.Close()
	busy := map[uint64]bool{}
	for _, p := range found {
		var ns unix.Stat_t
		if unix.Fstatat(p.dir, "ns/"+kind, &ns, 0) == nil && !busy[ns.Ino] {
			busy[ns.Ino] = slices.ContainsFunc(p.threadStates(), func(state string) bool { return state == "R" || state == "D" })
		}
	}
	return busy
}
