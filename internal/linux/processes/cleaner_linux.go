package processes

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"time"
)

// The cleaner is a helper process that waits for EOF on its standard input, which comes when it is told to
// clean up or this process dies. It then kills every process in some network namespaces, and removes some files.

// cleanerName is its argv[0].
const cleanerName = "qrouter-cleaner"

func init() {
	if args := os.Args; len(args) >= 3 && args[0] == cleanerName {
		runCleaner(args[1], args[2], args[3:])
		os.Exit(0)
	}
}

// StartCleaner returns the function that has it clean up. It holds the namespaces open, so that their inode
// numbers cannot be reused.
func StartCleaner(namespaces []*os.File, paths ...string) (cleanUp func() error, err error) {
	cmd := exec.Command("/proc/self/exe")
	cmd.Args = append([]string{cleanerName, OwnID(), strconv.Itoa(len(namespaces))}, paths...)
	cmd.ExtraFiles = namespaces
	cmd.Dir = "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("start the helper that cleans up: %w", err)
	}
	return func() error { return errors.Join(input.Close(), cmd.Wait()) }, nil
}

func runCleaner(parent, count string, paths []string) {
	const firstFile = 3
	var namespaces []*os.File
	n, _ := strconv.Atoi(count) // StartCleaner has written it
	for i := range n {
		namespaces = append(namespaces, os.NewFile(uintptr(firstFile+i), "namespace"))
	}
	_, _ = io.Copy(io.Discard, os.Stdin)
	for _, path := range paths {
		_ = os.Remove(path) // there is nobody to tell
	}
	// Repeat, since a process may fork while the others are killed.
	for began := time.Now(); time.Since(began) < 5*time.Second; time.Sleep(time.Millisecond) {
		found := find("net", namespaces, parent)
		killed := found.Signal(syscall.SIGKILL)
		found.Close()
		if !killed {
			return
		}
	}
}
