package machine

import (
	"errors"
	"io/fs"
	"maps"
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
	for _, name := range slices.Collect(maps.Keys(j.originals)) {
		if strings.HasPrefix(name, groPrefix) && name != wanted {
			err = errors.Join(err, j.Undo(name))
		}
	}
	if index == 0 || err != nil {
		return false, err
	}
	before, err := readSetting(wanted)
	if err != nil || before == "1" {
		return false, err
	}
	err = j.Set(wanted, "1")
	return err == nil, err
}

// PortsWithoutGRO returns the physical ports and veths under an interface that have GRO off.
func (s *Snapshot) PortsWithoutGRO(name string) (ports []string) {
	under := s.DevicesUnder(name)
	for _, link := range s.Links {
		if slices.Contains(under, link.Attrs().Name) && (link.Type() == "device" || link.Type() == "veth") {
			if value, err := readGRO(strconv.Itoa(link.Attrs().Index)); err == nil && value == "0" {
				ports = append(ports, link.Attrs().Name)
			}
		}
	}
	return ports
}

// withEthtool returns fs.ErrNotExist for an interface that is gone, as its sysctls do.
func withEthtool(index string, use func(tool *ethtool.Ethtool, name string) error) error {
	number, _ := strconv.Atoi(index) // no interface has 0
	link, err := netlink.LinkByIndex(number)
	if number <= 0 || errors.As(err, new(netlink.LinkNotFoundError)) {
		return fs.ErrNotExist
	}
	if err != nil {
		return err
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	if err = use(tool, link.Attrs().Name); errors.Is(err, unix.ENODEV) {
		return fs.ErrNotExist
	}
	return err
}

func readGRO(index string) (value string, err error) {
	value = "0"
	err = withEthtool(index, func(tool *ethtool.Ethtool, name string) error {
		features, err := tool.Features(name)
		if features[groFeature] {
			value = "1"
		}
		return err
	})
	return value, err
}

func writeGRO(index, value string) error {
	return withEthtool(index, func(tool *ethtool.Ethtool, name string) error {
		return tool.Change(name, map[string]bool{groFeature: value == "1"})
	})
}
