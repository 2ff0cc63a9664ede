// Package statefile saves flows to a file, for the next router to take up.
//
// Version 1 of the file is JSON, one value to a line: a header, the flows, and a
// trailer with the CRC-32 of all lines before it.
//
// It may import the core.
package statefile

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"iter"
	"net/netip"
	"os"
	"syscall"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

const (
	format  = "qrouter state"
	version = 1
)

type header struct {
	Format  string    `json:"format"`
	Version int       `json:"version"`
	Saved   time.Time `json:"saved"`
}

// flow is the stored form of a nat.Record, kept apart so that the two can change apart.
type flow struct {
	Proto       packet.Proto   `json:"proto"`
	LAN         netip.AddrPort `json:"lan"`
	Remote      netip.AddrPort `json:"remote"`
	WANPort     uint16         `json:"wan_port"`
	State       nat.State      `json:"state"`
	AgeMillis   int64          `json:"age_ms"`
	LeftMillis  int64          `json:"left_ms"`
	FromOutside bool           `json:"from_outside"`
	DSCP        uint8          `json:"dscp"`
	Bytes       [2]uint64      `json:"bytes"`
}

type trailer struct {
	CRC uint32 `json:"crc32"`
}

// Save does so by Replace.
func Save(path string, flows iter.Seq[nat.Record], now time.Time) error {
	return Replace(path, func(w io.Writer) error { return write(w, flows, now) })
}

// Replace writes a file in one step, so a crash leaves the old one whole.
func Replace(path string, write func(io.Writer) error) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	if err = errors.Join(write(file), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return os.Rename(file.Name(), path)
}

func write(w io.Writer, flows iter.Seq[nat.Record], now time.Time) error {
	buffered, sum := bufio.NewWriter(w), crc32.NewIEEE()
	lines := json.NewEncoder(io.MultiWriter(buffered, sum))
	err := lines.Encode(header{format, version, now})
	for r := range flows {
		if err != nil {
			return err
		}
		err = lines.Encode(flow{
			r.Proto, r.LAN, r.Remote, r.WANPort, r.State, r.Age.Milliseconds(), r.Left.Milliseconds(), r.OpenedBy == packet.Download, uint8(r.DSCP), r.Bytes,
		})
	}
	return errors.Join(err, lines.Encode(trailer{sum.Sum32()}), buffered.Flush())
}

// ErrSetAside is in the error for a file that was of no use.
var ErrSetAside = errors.New("damaged, and set aside")

// Load returns no flows if there is no file. One that it cannot use is renamed,
// so that nothing is lost, and the error says to what.
func Load(path string, now time.Time) ([]nat.Record, error) {
	raw, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	records, err := parse(raw, now)
	if err != nil {
		return nil, SetAside(path, err)
	}
	return records, nil
}

// SetAside renames a file that is of no use for that reason, and returns the error to tell.
func SetAside(path string, reason error) error {
	aside := path + ".damaged-" + time.Now().UTC().Format("20060102-150405.000")
	if err := os.Rename(path, aside); err != nil {
		return errors.Join(reason, err)
	}
	return fmt.Errorf("%s is %w as %s: %w", path, ErrSetAside, aside, reason)
}

func parse(raw []byte, now time.Time) (records []nat.Record, err error) {
	lines := bytes.SplitAfter(bytes.TrimSuffix(raw, []byte("\n")), []byte("\n"))
	last := len(lines) - 1
	var h header
	var t trailer
	switch {
	case json.Unmarshal(lines[0], &h) != nil || h.Format != format:
		return nil, errors.New("it is no state file")
	case h.Version != version:
		return nil, fmt.Errorf("it has version %d, and this program knows %d", h.Version, version)
	case last == 0 || json.Unmarshal(lines[last], &t) != nil || t.CRC != crc32.ChecksumIEEE(bytes.Join(lines[:last], nil)):
		return nil, errors.New("it is cut short, or its checksum is wrong")
	}
	away := max(now.Sub(h.Saved), 0) // a machine without a clock may start in the past
	for i, line := range lines[1:last] {
		var f flow
		if err := json.Unmarshal(line, &f); err != nil || !f.LAN.IsValid() || !f.Remote.IsValid() {
			return nil, fmt.Errorf("line %d is no flow", i+2)
		}
		r := nat.Record{
			Flow: packet.Flow{LAN: f.LAN, Remote: f.Remote, Proto: f.Proto}, WANPort: f.WANPort, State: f.State, Bytes: f.Bytes,
			Age: time.Duration(f.AgeMillis)*time.Millisecond + away, Left: time.Duration(f.LeftMillis)*time.Millisecond - away,
			DSCP: packet.DSCP(f.DSCP) & packet.MaxDSCP,
		}
		if r.Class = r.DSCP.Class(); f.FromOutside {
			r.OpenedBy = packet.Download
		}
		records = append(records, r)
	}
	return records, nil
}
