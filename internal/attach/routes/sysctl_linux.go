package routes

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"qrouter/internal/linux/rundir"
)

// Sysctls are named by their path under this.
const sysctlRoot = "/proc/sys/net/"

func readSysctl(name string) (string, error) {
	value, err := os.ReadFile(sysctlRoot + name)
	return strings.TrimSpace(string(value)), err
}

// The numbers of the settings of an IPv4 interface, from linux/ip.h.
var interfaceSettings = map[string]int{"forwarding": 1, "send_redirects": 6, "rp_filter": 8, "accept_local": 23}

// writeSysctl falls back on netlink, where that can do it: a container's /proc/sys is read-only.
func writeSysctl(name, value string) error {
	err := os.WriteFile(sysctlRoot+name, []byte(value+"\n"), 0)
	device, isInterface := strings.CutPrefix(path.Dir(name), "ipv4/conf/")
	if err == nil || !isInterface {
		return err
	}
	link, linkErr := netlink.LinkByName(device)
	number, numberErr := strconv.ParseUint(value, 10, 32)
	if linkErr != nil || numberErr != nil {
		return err
	}
	request, message, spec := nl.NewNetlinkRequest(unix.RTM_SETLINK, unix.NLM_F_ACK), nl.NewIfInfomsg(unix.AF_UNSPEC), nl.NewRtAttr(unix.IFLA_AF_SPEC, nil)
	message.Index = int32(link.Attrs().Index)
	spec.AddRtAttr(unix.AF_INET, nil).AddRtAttr(unix.IFLA_INET_CONF, nil).AddRtAttr(interfaceSettings[path.Base(name)], nl.Uint32Attr(uint32(number)))
	request.AddData(message)
	request.AddData(spec)
	_, err = request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// journal remembers what sysctls were before we changed them, in a file that
// outlives a crash and not a reboot.
type journal struct {
	file      string // empty if there is no place for one
	originals map[string]string
}

// openJournal trusts an old file only if the rules of its run are still there,
// since a new namespace can get a former one's number.
func openJournal(rulesRemain bool) *journal {
	j := &journal{originals: map[string]string{}}
	if dir, err := rundir.Create(); err == nil {
		j.file = filepath.Join(dir, rundir.Network()+".sysctls")
	}
	if raw, err := os.ReadFile(j.file); err == nil && rulesRemain && json.Unmarshal(raw, &j.originals) != nil {
		clear(j.originals)
	}
	return j
}

// original returns what a sysctl was before any run changed it.
func (j *journal) original(name string) string {
	value, changed := j.originals[name]
	if !changed {
		value, _ = readSysctl(name) // "" if there is none
	}
	return value
}

func (j *journal) set(name, value string) error {
	current, err := readSysctl(name)
	if err != nil || current == value {
		return err
	}
	_, known := j.originals[name]
	if !known {
		j.originals[name] = current
		j.save() // first, in case we die in between
	}
	if err = writeSysctl(name, value); err != nil && !known {
		delete(j.originals, name)
		j.save()
	}
	return err
}

// restore puts back all but those kept.
func (j *journal) restore(kept ...string) (err error) {
	for _, name := range slices.Sorted(maps.Keys(j.originals)) {
		if slices.Contains(kept, name) {
			continue
		}
		if failure := writeSysctl(name, j.originals[name]); failure != nil && !errors.Is(failure, fs.ErrNotExist) { // its interface may be gone
			err = errors.Join(err, fmt.Errorf("restore sysctl net/%s: %w", name, failure))
			continue
		}
		delete(j.originals, name)
	}
	j.save()
	return err
}

// save does its best: without the file, only the clean-up after a crash is incomplete.
func (j *journal) save() {
	if raw, _ := json.Marshal(j.originals); len(j.originals) > 0 {
		_ = os.WriteFile(j.file, raw, 0o600)
	} else {
		_ = os.Remove(j.file)
	}
}
