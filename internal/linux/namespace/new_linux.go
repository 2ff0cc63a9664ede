package namespace

import (
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// NewUTS creates a UTS namespace with that host name. It lasts while the file is open, or anything uses it.
func NewUTS(hostName string) (*os.File, error) {
	return create("uts", unix.CLONE_NEWUTS, func() error { return unix.Sethostname([]byte(hostName)) })
}

// NewMounts is NewUTS for a mount namespace, which setUp is run in.
func NewMounts(setUp func() error) (*os.File, error) {
	return create("mnt", unix.CLONE_NEWNS, func() error {
		if err := StopMountPropagation(); err != nil {
			return err
		}
		return setUp()
	})
}

// create uses up a thread, since one that has its own mount namespace cannot go back to sharing its root with the others.
func create(kind string, flag int, setUp func() error) (file *os.File, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() { // see onOwnThread
			defer runtime.UnlockOSThread()
			file, err = create(kind, flag, setUp)
			return
		}
		if err = unix.Unshare(flag); err != nil {
			err = fmt.Errorf("create a %s namespace: %w", kind, err)
		} else if err = setUp(); err == nil {
			file, err = os.Open("/proc/thread-self/ns/" + kind)
		}
	}()
	<-done
	return file, err
}
