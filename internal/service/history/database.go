package history

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"strconv"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const formatVersion = 1

var (
	metaBucket, labelBucket  = []byte("meta"), []byte("devices")
	minuteBucket, hourBucket = []byte("minutes"), []byte("hours")
	versionKey               = []byte("version")

	errDamaged = errors.New("the file is damaged")
)

// lockTimeout is how long another process may have the file, as `qrouter usage` does while no router runs.
const lockTimeout = 3 * time.Second

// withDatabase opens a file for one piece of work. Between two, the file may be removed or replaced, and takes no memory.
func withDatabase(path string, readOnly bool, work func(*bolt.DB) error) (err error) {
	var opened *os.File
	options := &bolt.Options{ReadOnly: readOnly, Timeout: lockTimeout, OpenFile: func(name string, flag int, mode os.FileMode) (*os.File, error) {
		if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() { // a FIFO would block
			return nil, &fs.PathError{Op: "open", Path: name, Err: errors.New("not a regular file")}
		}
		file, err := os.OpenFile(name, flag, mode)
		opened = file
		return file, err
	}}
	// bbolt maps the file and trusts its pages, so damage shows as a panic or a fault.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if failure := recover(); failure != nil {
			_ = syscall.Flock(int(opened.Fd()), syscall.LOCK_UN) // the mapping would keep the lock
			_ = opened.Close()
			err = fmt.Errorf("%w: %v", errDamaged, failure)
		}
	}()
	db, err := bolt.Open(path, 0o600, options)
	var errno syscall.Errno
	var pathErr *fs.PathError
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%s is in use by another process", path)
	case errors.As(err, &errno), errors.As(err, &pathErr):
		return err
	case err != nil:
		return fmt.Errorf("%w: %w", errDamaged, err)
	}
	db.AllocSize = 256 << 10 // the default would grow a small file by 16 MiB
	return errors.Join(work(db), db.Close())
}

// view calls read unless the file is missing or empty.
func view(path string, read func(*bolt.Tx) error) error {
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return nil
	}
	return withDatabase(path, true, func(db *bolt.DB) error {
		return db.View(func(tx *bolt.Tx) error {
			if isNew(tx) {
				return nil
			}
			if err := checkVersion(tx); err != nil {
				return err
			}
			return read(tx)
		})
	})
}

// update is all or nothing, also in a crash. It makes the file if there is none.
func update(path string, write func(*bolt.Tx) error) error {
	return withDatabase(path, false, func(db *bolt.DB) error {
		return db.Update(func(tx *bolt.Tx) error {
			if isNew(tx) {
				if err := createBuckets(tx); err != nil {
					return err
				}
			}
			if err := checkVersion(tx); err != nil {
				return err
			}
			return write(tx)
		})
	})
}

func isNew(tx *bolt.Tx) bool {
	first, _ := tx.Cursor().First()
	return first == nil
}

func createBuckets(tx *bolt.Tx) error {
	for _, name := range [][]byte{metaBucket, labelBucket, minuteBucket, hourBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	return tx.Bucket(metaBucket).Put(versionKey, []byte(strconv.Itoa(formatVersion)))
}

// checkVersion does not take a later release's file for a damaged one, so that it is left as it is.
func checkVersion(tx *bolt.Tx) error {
	var version int
	if meta := tx.Bucket(metaBucket); meta != nil {
		version, _ = strconv.Atoi(string(meta.Get(versionKey))) // 0 is no version
	}
	switch {
	case version > formatVersion:
		return fmt.Errorf("%s has format version %d, and this qrouter reads version %d: upgrade, or move the file away", tx.DB().Path(), version, formatVersion)
	case version < 1 || tx.Bucket(labelBucket) == nil || tx.Bucket(minuteBucket) == nil || tx.Bucket(hourBucket) == nil:
		return fmt.Errorf("%w: it is no usage history", errDamaged)
	}
	return nil
}

// compact rewrites a file without its free pages, which still hold what was deleted.
func compact(path string) error {
	fresh := path + ".new"
	_ = os.Remove(fresh) // a crash may have left it
	err := withDatabase(path, true, func(from *bolt.DB) error {
		return withDatabase(fresh, false, func(to *bolt.DB) error { return bolt.Compact(to, from, 4<<20) })
	})
	if err != nil {
		_ = os.Remove(fresh)
		return err
	}
	return os.Rename(fresh, path)
}
