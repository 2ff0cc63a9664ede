package network

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The cleaner is a helper process that waits for EOF on its standard input, which comes when the
// network is closed or this process crashes. It then kills every process in the lab's hosts.

// startCleaner starts the cleaner. It passes the namespaces as open files, so that their inode
// numbers cannot be reused while the cleaner runs.
func (n *Network) startCleaner() error {
	cmd := exec.Command("/proc/self/exe")
	for _, node := range n.Nodes {
		if node.Namespace != nil {
			ns, err := os.Open(node.Namespace.Path())
			if err != nil {
				return err
			}
			defer func() { _ = ns.Close() }() // holds no data to lose
			cmd.ExtraFiles = append(cmd.ExtraFiles, ns)
		}
	}
	cmd.Args = []string{cleanerName, ownID(), strconv.Itoa(len(cmd.ExtraFiles))}
	cmd.Dir = "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return fmt.Errorf("start the lab's helper: %w", err)
	}
	n.atClose(func() error { return errors.Join(input.Close(), cmd.Wait()) })
	return nil
}

func runCleaner(parent, namespaces string) {
	const firstFile = 3
	inLab := map[uint64]bool{}
	count, _ := strconv.Atoi(namespaces) // startCleaner has written it
	for i := range count {
		var ns unix.Stat_t
		if unix.Fstat(firstFile+i, &ns) == nil {
			inLab[ns.Ino] = true
		}
	}
	_, _ = io.Copy(io.Discard, os.Stdin)
	// Repeat, since a process may fork while the others are killed.
	for began := time.Now(); killAll(inLab, parent) && time.Since(began) < 5*time.Second; {
		time.Sleep(time.Millisecond)
	}
}

func killAll(inLab map[uint64]bool, exceptPID string) (found bool) {
	dirs, _ := filepath.Glob("/proc/[0-9]*") // the pattern is valid
	for _, dir := range dirs {
		// The descriptor keeps referring to this process even if its PID is reused.
		process, err := unix.Open(dir, unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		if err != nil {
			continue
		}
		var ns unix.Stat_t
		if filepath.Base(dir) != exceptPID && unix.Fstatat(process, "ns/net", &ns, 0) == nil && inLab[ns.Ino] {
			found = unix.PidfdSendSignal(process, unix.SIGKILL, nil, 0) == nil || found
		}
		_ = unix.Close(process) // holds no data to lose
	}
	return found
}
