package machine

import (
	"errors"
	"io/fs"
	"slices"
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

// SetGRO turns generic receive offload on for the interface with that index, or for none if it is 0. Any other gets
// back what it had before any run. It reports whether it has turned GRO on just now.
func (j *Journal) SetGRO(index int) (turnedOn bool, err error) {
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

// PortsWithoutGRO returns the physical ports and veths among those interfaces that have GRO off.
func (s *Snapshot) PortsWithoutGRO(names []string) (ports []string) {
	for _, link := range s.Links {
		name := link.Attrs().Name
		isPort := link.Type() == "device" || link.Type() == "veth"
		if !isPort || !slices.Contains(names, name) {
			continue
		}
		on, err := hasGRO(name)
		if err == nil && !on {
			ports = append(ports, name)
		}
	}
	return ports
}

func hasGRO(name string) (bool, error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return false, err
	}
	defer tool.Close()
	features, err := tool.Features(name)
	return features[groFeature], notExistIfGone(err)
}

// readGRO and writeGRO give a Journal an interface's GRO as if it were a sysctl, with the value "0" or "1".
func readGRO(index string) (value string, err error) {
	name, err := interfaceName(index)
	if err != nil {
		return "", err
	}
	on, err := hasGRO(name)
	if on {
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
