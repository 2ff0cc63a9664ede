package machine

import (
	"errors"
	"io/fs"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"
)

// groPrefix and an interface's name stand in a Journal for that interface's GRO, as if it were a sysctl.
const groPrefix = "gro/"

const groFeature = "rx-gro"

// SetGRO turns an interface's generic receive offload on, or leaves it as it was before any run. It reports whether it
// has turned it on just now.
func (j *Journal) SetGRO(name string, wanted bool) (turnedOn bool, err error) {
	if !wanted {
		return false, j.Undo(groPrefix + name)
	}
	before, err := readGRO(name)
	if err != nil || before == "1" {
		return false, err
	}
	err = j.Set(groPrefix+name, "1")
	return err == nil, err
}

func withEthtool(use func(*ethtool.Ethtool) error) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	if err = use(tool); errors.Is(err, unix.ENODEV) {
		return fs.ErrNotExist // as for the sysctl of an interface that is gone
	}
	return err
}

func readGRO(name string) (value string, err error) {
	value = "0"
	err = withEthtool(func(tool *ethtool.Ethtool) error {
		features, err := tool.Features(name)
		if features[groFeature] {
			value = "1"
		}
		return err
	})
	return value, err
}

func writeGRO(name, value string) error {
	return withEthtool(func(tool *ethtool.Ethtool) error { return tool.Change(name, map[string]bool{groFeature: value == "1"}) })
}
