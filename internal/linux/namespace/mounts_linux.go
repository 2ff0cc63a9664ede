package namespace

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// StopMountPropagation keeps this mount namespace's changes from propagating to its parent.
func StopMountPropagation() error { return unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "") }

// MountText bind-mounts a file with that text over path, in this mount namespace only. The file is
// on a temporary tmpfs, so no disk is touched.
func MountText(path, text string) error {
	const scratch = "/dev/net" // it exists wherever a router can run
	if err := StopMountPropagation(); err != nil {
		return err
	}
	if err := unix.Mount("tmpfs", scratch, "tmpfs", 0, ""); err != nil {
		return err
	}
	const file = scratch + "/text"
	err := os.WriteFile(file, []byte(text), 0o644)
	if err == nil {
		err = errors.Join(os.Chmod(file, 0o644), unix.Mount(file, path, "", unix.MS_BIND, ""))
	}
	return errors.Join(err, unix.Unmount(scratch, unix.MNT_DETACH))
}

// MountSysfs mounts a new /sys, which lists the interfaces of this thread's network namespace.
// Where a container forbids that, /sys stays as it is.
func MountSysfs() {
	const cgroups = "/sys/fs/cgroup" // carried over, because language runtimes read their limits there
	tree, treeErr := unix.OpenTree(unix.AT_FDCWD, cgroups, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
	mounted := unix.Mount("sysfs", "/sys", "sysfs", 0, "") == nil || unix.Mount("sysfs", "/sys", "sysfs", unix.MS_RDONLY, "") == nil
	if treeErr == nil {
		if mounted {
			_ = unix.MoveMount(tree, "", unix.AT_FDCWD, cgroups, unix.MOVE_MOUNT_F_EMPTY_PATH) // if it fails, they assume the whole machine
		}
		_ = unix.Close(tree) // holds no data to lose
	}
}
