package statefile

import (
	"errors"
	"io/fs"
	"slices"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

// Load returns the flows of a state file and its changes, or none if there is no file. A state file
// that it cannot use is renamed, so that nothing is lost, and the error says to what. If only the
// changes are unreadable or damaged, it returns the flows that it has with the error.
func Load(path string, now time.Time) ([]nat.Record, error) {
	raw, err := Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	state, err := parseBlock(raw, stateFormat, now)
	if err != nil {
		return nil, SetAside(path, err)
	}
	changes, err := Read(path + changesSuffix)
	if errors.Is(err, fs.ErrNotExist) {
		return state.records, nil
	}
	records, damage := applyChanges(state, changes, now)
	if damage != nil {
		err = SetAside(path+changesSuffix, damage)
	}
	return records, err
}

// applyChanges skips a damaged block, and returns what was wrong with it.
func applyChanges(state block, changes []byte, now time.Time) (records []nat.Record, damage error) {
	records = state.records
	indexes := make(map[packet.Flow]int, len(records))
	for i, r := range records {
		indexes[r.Flow] = i
	}
	for _, raw := range splitBlocks(changes) {
		b, err := parseBlock(raw, changesFormat, now)
		if err != nil {
			damage = err
			continue
		}
		if b.Base != state.crc { // a crash has left the changes of an earlier state file
			break
		}
		for _, r := range b.records {
			if i, known := indexes[r.Flow]; known {
				records[i] = r
			} else {
				indexes[r.Flow] = len(records)
				records = append(records, r)
			}
		}
	}
	return slices.DeleteFunc(records, func(r nat.Record) bool { return r.Left <= 0 }), damage
}
