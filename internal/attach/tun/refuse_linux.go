//go:build refuse_offloads

package tun

import (
	"os"

	"golang.org/x/sys/unix"
)

// The soak test builds with this tag, to simulate a kernel that refuses offloaded writes.
func init() {
	const oneIn = 4
	offloaded := 0
	systemTransfer = func(call uintptr, fd int, buf []byte) (int, unix.Errno) {
		if call == unix.SYS_WRITE && buf[flagsAt]|buf[gsoTypeAt] != 0 {
			offloaded++
			if offloaded == oneIn {
				_, _ = os.Stderr.WriteString(`{"message":"refusing offloaded writes"}` + "\n")
			}
			if offloaded%oneIn == 0 {
				return -1, unix.EINVAL
			}
		}
		return rawTransfer(call, fd, buf)
	}
}
