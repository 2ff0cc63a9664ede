package rig

import (
	"os"
	"strings"
	"testing"
)

// The shell lines that give a command a /dev/net of its own, to do with as the test needs.
const (
	WithoutTUN  = "mount -t tmpfs none /dev/net"
	WithOpenTUN = WithoutTUN + " && mknod -m 666 /dev/net/tun c 10 200"
	AsNobody    = "setpriv --reuid 65534 --regid 65534 --clear-groups"
)

// StartPrepared runs the preparation in a mount namespace of its own, and then the command there.
func StartPrepared(t testing.TB, preparation, command string) *Process {
	t.Helper()
	if strings.Contains(preparation, "mknod") {
		NeedRealRoot(t)
	}
	return Start(t, "unshare", "--mount", "sh", "-c", preparation+" && exec "+command)
}

func NeedRealRoot(t testing.TB) {
	t.Helper()
	ids, _ := os.ReadFile("/proc/self/uid_map")
	if !strings.Contains(string(ids), "4294967295") {
		SkipOrFail(t, "a user namespace will not do: this needs root")
	}
}
