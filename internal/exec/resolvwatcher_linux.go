package exec

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"qrouter/internal/linux/namespace"
)

// When the host replaces /etc/resolv.conf, Linux removes the bind mount over it in the command's
// namespace. The watcher is a process in that namespace, with the right to mount, which restores
// it.

// resolvWatcherVariable holds the text to mount, and marks the process as the watcher.
const resolvWatcherVariable = "QROUTER_EXEC_RESOLV_WATCHER"

// startResolvWatcher makes the watcher a child of the router (CLONE_PARENT), so that the command
// has no child that it does not expect.
func startResolvWatcher(text string) (pid int, err error) {
	cmd := exec.Command("/proc/self/exe")
	cmd.Args = []string{"qrouter-resolv-watcher", strconv.Itoa(os.Getppid())}
	cmd.Env = []string{resolvWatcherVariable + "=" + text}
	cmd.Dir = "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_PARENT, Setsid: true}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	return cmd.Process.Pid, nil
}

// watchResolvConf returns when the router has exited.
func watchResolvConf(text string) {
	parent, _ := strconv.Atoi(os.Args[len(os.Args)-1])                    // on failure the loop ends at once
	_ = unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0) // the loop checks the parent too
	watch, _ := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)     // without it, periodic checks are enough
	var mounted os.FileInfo
	for events := make([]byte, 4096); os.Getppid() == parent; {
		target, _ := filepath.EvalSymlinks(resolvConf) // "" while it is missing
		for _, path := range []string{resolvConf, target} {
			_, _ = unix.InotifyAddWatch(watch, filepath.Dir(path), unix.IN_CREATE|unix.IN_MOVED_TO)
		}
		if now, err := os.Stat(resolvConf); err == nil && !os.SameFile(now, mounted) {
			mounted = fileWith(text)
			if mounted == nil && namespace.MountText(resolvConf, text) == nil {
				mounted = fileWith(text) // if it is gone again, another event follows
			}
		}
		const periodMillis = 2000
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(watch), Events: unix.POLLIN}}, periodMillis)
		_, _ = unix.Read(watch, events)
	}
}

// fileWith returns resolv.conf's identity if it holds that text, or nil. It reads both from one
// descriptor, since the host may replace the file at any time.
func fileWith(text string) os.FileInfo {
	file, err := os.Open(resolvConf)
	if err != nil {
		return nil
	}
	defer func() { _ = file.Close() }() // it was only read
	// One byte more than the text shows a difference, however large the host's file is.
	content, _ := io.ReadAll(io.LimitReader(file, int64(len(text))+1))
	if string(content) != text {
		return nil
	}
	info, _ := file.Stat() // nil after a failure
	return info
}
