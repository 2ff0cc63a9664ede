// Package rundir finds the runtime directory, for files that matter only until the next boot.
//
// It may import nothing of the project's.
package rundir

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Candidates returns the possible directories, in order of preference.
func Candidates() []string {
	dirs := []string{"/run/qrouter"}
	own := os.Getenv("XDG_RUNTIME_DIR")
	if own != "" && filepath.Clean(own) != "/run" { // or each socket would be found twice
		dirs = append(dirs, filepath.Join(own, "qrouter"))
	}
	return append(dirs, filepath.Join(os.TempDir(), fmt.Sprint("qrouter-", os.Geteuid())))
}

// Create returns the first candidate that this user owns or can create. /run/qrouter only has to be
// writable, so that root can use the service's.
func Create() (dir string, err error) {
	for i, dir := range Candidates() {
		var info unix.Stat_t
		failure := errors.Join(os.MkdirAll(dir, 0o700), unix.Access(dir, unix.W_OK), unix.Lstat(dir, &info))
		if failure == nil && (i == 0 || int(info.Uid) == os.Geteuid()) {
			return dir, nil
		}
		err = errors.Join(err, fmt.Errorf("%s is not ours to write in", dir))
	}
	return "", err
}

// Network returns a name for this process's network namespace, unique while that exists.
func Network() string {
	var info unix.Stat_t
	_ = unix.Stat("/proc/self/ns/net", &info) // without /proc, all get one name
	return fmt.Sprint("net", info.Ino)
}
