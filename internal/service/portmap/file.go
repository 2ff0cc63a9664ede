package portmap

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"qrouter/internal/statefile"
)

const fileVersion = 1

type file struct {
	Version int     `json:"version"`
	Leases  []Lease `json:"leases"`
}

// Save replaces a file in one step.
func Save(path string, leases []Lease) error {
	return statefile.Replace(path, func(w io.Writer) error { return json.NewEncoder(w).Encode(file{fileVersion, leases}) })
}

// Load does as statefile.Load.
func Load(path string) ([]Lease, error) {
	raw, err := statefile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var f file
	if err = json.Unmarshal(raw, &f); err == nil && f.Version != fileVersion {
		err = fmt.Errorf("it has version %d, and this program knows %d", f.Version, fileVersion)
	}
	if err != nil {
		return nil, statefile.SetAside(path, err)
	}
	return f.Leases, nil
}
