package namespace

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// StopMountPropagation stops this mount namespace from passing its changes to the one that it came from.
func StopMountPropagation() error { return unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "") }

// MountText mounts a text over a file, in this mount namespace alone. The text
// lives in a tmpfs that is mounted for a moment, so no disk is touched.
func MountText(path, text string) error {
	const scratch = "/dev/net" // it exists wherever a router can run
	if err := StopMountPropagation(); err != nil {
		return err
	}
	if err := unix.Mount("tmpfs", scratch, "tmpfs", 0, ""); err != nil {
		return err
	}
	err := os.WriteFile(scratch+"/cover", []byte(text), 0o644)
	if err == nil {
		err = errors.Join(os.Chmod(scratch+"/cover", 0o644), unix.Mount(scratch+"/cover", path, "", unix.MS_BIND, ""))
	}
	return errors.Join(err, unix.Unmount(scratch, unix.MNT_DETACH))
}

// MountSysfs lets /sys list the interfaces of this thread's network. Where a container forbids that, it stays as it is.
func MountSysfs() {
	const cgroups = "/sys/fs/cgroup" // by which runtimes find their limits
	tree, treeErr := unix.OpenTree(unix.AT_FDCWD, cgroups, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
	mounted := unix.Mount("sysfs", "/sys", "sysfs", 0, "") == nil || unix.Mount("sysfs", "/sys", "sysfs", unix.MS_RDONLY, "") == nil
	if treeErr == nil {
		if mounted {
			_ = unix.MoveMount(tree, "", unix.AT_FDCWD, cgroups, unix.MOVE_MOUNT_F_EMPTY_PATH) // else they take the whole machine
		}
		_ = unix.Close(tree) // holds no data to lose
	}
}
