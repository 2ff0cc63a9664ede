package machine

import (
	"errors"
	"io/fs"
	"strconv"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// groPrefix and an interface's index stand in a Journal for that interface's GRO. Unlike its name, the index stays
// through a rename, and does not pass to an interface that replaces it.
const groPrefix = "gro/"

const groFeature = "rx-gro"

// setGRO turns generic receive offload on for the interface with that index, or for none if it is 0. Any other gets
// back what it had before any run. It reports whether it has turned GRO on just now.
func (j *Journal) setGRO(index int) (turnedOn bool, err error) {
	wanted := groPrefix + strconv.Itoa(index)
	for name := range j.originals {
		if strings.HasPrefix(name, groPrefix) && name != wanted {
			err = errors.Join(err, j.Undo(name))
		}
	}
	if index == 0 || err != nil {
		return false, err
	}
	return j.change(wanted, "1")
}

// features returns an interface's offloads, by the names that the kernel gives them.
func features(name string) (map[string]bool, error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nil, err
	}
	defer tool.Close()
	all, err := tool.Features(name)
	return all, notExistIfGone(err)
}

// readGRO and writeGRO give a Journal an interface's GRO as if it were a sysctl, with the value "0" or "1".
func readGRO(index string) (value string, err error) {
	name, err := interfaceName(index)
	if err != nil {
		return "", err
	}
	all, err := features(name)
	if all[groFeature] {
		return "1", err
	}
	return "0", err
}

func writeGRO(index, value string) error {
	name, err := interfaceName(index)
	if err != nil {
		return err
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	return notExistIfGone(tool.Change(name, map[string]bool{groFeature: value == "1"}))
}

func interfaceName(index string) (string, error) {
	number, err := strconv.Atoi(index)
	if err != nil || number <= 0 {
		return "", fs.ErrNotExist
	}
	link, err := netlink.LinkByIndex(number)
	if err != nil {
		return "", notExistIfGone(err)
	}
	return link.Attrs().Name, nil
}

// notExistIfGone returns fs.ErrNotExist for an interface that is gone, as its sysctls do.
func notExistIfGone(err error) error {
	if errors.Is(err, unix.ENODEV) || errors.As(err, new(netlink.LinkNotFoundError)) {
		return fs.ErrNotExist
	}
	return err
}
