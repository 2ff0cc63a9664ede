package statefile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Read returns the contents of a regular file, and refuses any other kind, which might never end.
func Read(path string) ([]byte, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }() // only read
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	raw := make([]byte, info.Size())
	_, err = io.ReadFull(file, raw)
	return raw, err
}

// Replace writes a file in one step, so a crash leaves the old one whole.
func Replace(path string, write func(io.Writer) error) error {
	if err := checkKind(path); err != nil {
		return err
	}
	temporary := path + ".new"
	err := writeAndSync(temporary, os.O_TRUNC, write)
	if err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = os.Remove(temporary) // it may not have been created
		return err
	}
	syncDirectory(path)
	return nil
}

// checkKind keeps a rename from destroying a device such as /dev/null.
func checkKind(path string) error {
	info, err := os.Lstat(path)
	if err == nil && info.Mode().Type()&^fs.ModeSymlink != 0 {
		return fmt.Errorf("%s is not a regular file", path)
	}
	return nil
}

func writeAndSync(path string, flag int, write func(io.Writer) error) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|syscall.O_NOFOLLOW|flag, 0o600)
	if err != nil {
		return err
	}
	return cmp.Or(write(file), file.Sync(), file.Close())
}

// syncDirectory makes a file's name outlast a power cut, where the file system can do that.
func syncDirectory(path string) {
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
}

// ErrSetAside is in the error for a file that was of no use.
var ErrSetAside = errors.New("damaged, and set aside")

// SetAside renames a file that is of no use for that reason, and returns the error to report.
func SetAside(path string, reason error) error {
	aside := path + ".damaged-" + time.Now().UTC().Format("20060102-150405.000")
	if err := os.Rename(path, aside); err != nil {
		return fmt.Errorf("%s is damaged (%w), and cannot be set aside: %w", path, reason, err)
	}
	return fmt.Errorf("%s is %w as %s: %w", path, ErrSetAside, aside, reason)
}

// Check looks for what would keep a file from being saved at that path. It writes nothing.
func Check(path string) error {
	dir := filepath.Dir(path)
	var disk unix.Statfs_t
	switch err := unix.Statfs(dir, &disk); {
	case err != nil:
		return fmt.Errorf("%s: %w", dir, err)
	case disk.Flags&unix.ST_RDONLY != 0:
		return fmt.Errorf("%s is on a read-only file system", dir)
	case disk.Blocks > 0 && disk.Bavail == 0:
		return fmt.Errorf("the disk of %s is full", dir)
	}
	return checkKind(path)
}
