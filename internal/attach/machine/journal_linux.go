package machine

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"qrouter/internal/linux/rundir"
)

// Journal records the original values of the sysctls that qrouter changes, and of the WAN's GRO. Its file survives a
// crash, so that a later run can restore them, but not a reboot.
type Journal struct {
	file      string // empty if there is no place for one
	namespace string
	originals map[string]string
	// forwarding has the index of each interface on which this run has turned forwarding on.
	forwarding map[string]int
}

// namespaceKey is the file's entry for the namespaceID of the run that wrote it.
const namespaceKey = "namespace"

// namespaceID tells this network namespace from every other, also of earlier boots. It is "" before Linux 5.14.
func namespaceID() string {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer func() { _ = unix.Close(fd) }() // holds no data to lose
	cookie, cookieErr := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	boot, bootErr := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if cookieErr != nil || bootErr != nil {
		return ""
	}
	return fmt.Sprint(strings.TrimSpace(string(boot)), "/", cookie)
}

// OpenJournal reads an earlier run's file if it was written in this network namespace. Its name does
// not prove that, because a new namespace can reuse the inode. The proof is the ID in the file, or
// else inherited, which says that the earlier run's rules or hooks are still there.
func OpenJournal(inherited bool) *Journal {
	j := &Journal{namespace: namespaceID(), originals: map[string]string{}, forwarding: map[string]int{}}
	if dir, err := rundir.Create(); err == nil {
		j.file = filepath.Join(dir, rundir.Network()+".sysctls")
	}
	raw, err := os.ReadFile(j.file)
	var saved map[string]string
	if err != nil || json.Unmarshal(raw, &saved) != nil {
		return j
	}
	if inherited || j.namespace != "" && saved[namespaceKey] == j.namespace {
		delete(saved, namespaceKey)
		maps.Copy(j.originals, saved)
	}
	return j
}

// HasChanges reports whether there is anything to restore.
func (j *Journal) HasChanges() bool { return len(j.originals) > 0 }

// Original returns what a sysctl was before any run changed it.
func (j *Journal) Original(name string) string {
	value, changed := j.originals[name]
	if !changed {
		value, _ = readSetting(name) // "" if there is none
	}
	return value
}

// record notes a sysctl's original value without changing it.
func (j *Journal) record(name string) { j.originals[name] = j.Original(name) }

// Set changes a sysctl, unless it already has that value.
func (j *Journal) Set(name, value string) error {
	_, err := j.change(name, value)
	return err
}

func (j *Journal) change(name, value string) (changed bool, err error) {
	current, err := readSetting(name)
	if err != nil || current == value {
		return false, err
	}
	_, known := j.originals[name]
	if !known {
		j.originals[name] = current
		j.save() // before the write, in case of a crash in between
	}
	if err = writeSetting(name, value); err != nil && !known {
		delete(j.originals, name)
		j.save()
	}
	return err == nil, err
}

// Restore restores all sysctls except the kept ones.
func (j *Journal) Restore(kept ...string) (err error) {
	// Sorted, so that ip_forward comes last: keptByHost needs its original value for the
	// interfaces' sysctls.
	for _, name := range slices.Sorted(maps.Keys(j.originals)) {
		if !slices.Contains(kept, name) {
			err = errors.Join(err, j.Undo(name))
		}
	}
	j.save()
	return err
}

// Undo restores one sysctl, if it has been changed.
func (j *Journal) Undo(name string) error {
	original, changed := j.originals[name]
	if !changed {
		return nil
	}
	if !j.keptByHost(name) {
		if err := writeSetting(name, original); err != nil && !errors.Is(err, fs.ErrNotExist) { // its interface may be gone
			return fmt.Errorf("restore sysctl net/%s: %w", name, err)
		}
	}
	delete(j.originals, name)
	j.save()
	return nil
}

// save ignores errors: without the file, only the clean-up after a crash is incomplete.
func (j *Journal) save() {
	saved := maps.Clone(j.originals)
	saved[namespaceKey] = j.namespace
	raw, _ := json.Marshal(saved)
	if len(j.originals) > 0 {
		_ = os.WriteFile(j.file, raw, 0o600)
	} else {
		_ = os.Remove(j.file)
	}
}

func readSetting(name string) (string, error) {
	if index, isGRO := strings.CutPrefix(name, groPrefix); isGRO {
		return readGRO(index)
	}
	return ReadSysctl(name)
}

func writeSetting(name, value string) error {
	if index, isGRO := strings.CutPrefix(name, groPrefix); isGRO {
		return writeGRO(index, value)
	}
	return WriteSysctl(name, value)
}
