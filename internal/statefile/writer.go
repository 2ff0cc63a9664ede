package statefile

import (
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"
	"slices"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

const (
	// The files are rewritten when they hold more than twice as many records as there are flows, and spareRecords more.
	spareRecords = 2000
	// tolerance is by how much two readings of one expiry, or of the two clocks, may differ.
	tolerance = time.Second
)

// Save writes a state file with all flows, in one step.
func Save(path string, flows iter.Seq[nat.Record], now time.Time) error {
	_, err := save(path, flows, now)
	return err
}

func save(path string, flows iter.Seq[nat.Record], now time.Time) (crc uint32, err error) {
	err = Replace(path, func(w io.Writer) (err error) {
		crc, err = writeBlock(w, header{Format: stateFormat, Version: version, Saved: now}, flows)
		return err
	})
	if err != nil {
		return 0, err
	}
	if err := os.Remove(path + changesSuffix); !errors.Is(err, fs.ErrNotExist) {
		return crc, err
	}
	return crc, nil
}

// A Writer saves only what has changed since its last save, to spare flash memory. It is not safe for concurrent use.
type Writer struct {
	path  string
	flows iter.Seq[nat.Record]
	// wallClock is the time that the files have. It may be stepped, as by NTP on a machine without a clock.
	wallClock func() time.Time

	// onDisk is nil until the first save, and after one that has failed.
	onDisk map[packet.Flow]savedFlow
	// These are of the state file: its CRC-32, and when it was written by each of the two clocks.
	crc             uint32
	began, wallTime time.Time
	// records counts those in both files.
	records int
	// sizes are those of the state file and of the changes after the last write.
	sizes [2]int64
	// pass counts the saves.
	pass uint32
}

// savedFlow is what the disk has of a flow, as far as a restart depends on it.
type savedFlow struct {
	state   nat.State
	expires time.Duration // since Writer.began
	pass    uint32        // the last in which the flow was listed
	wanPort uint16
	dscp    packet.DSCP
	ofHost  bool
}

// NewWriter returns one that lists the flows anew for each save.
func NewWriter(path string, flows iter.Seq[nat.Record]) *Writer {
	return &Writer{path: path, flows: flows, wallClock: func() time.Time { return time.Now().Round(0) }}
}

// SaveAll replaces the state file, and removes the changes.
func (w *Writer) SaveAll() (err error) {
	w.onDisk = map[packet.Flow]savedFlow{}
	w.began = time.Now()
	w.wallTime = w.wallClock()
	w.crc, err = save(w.path, func(yield func(nat.Record) bool) {
		for r := range w.flows {
			r.Left += time.Since(w.began) // the file counts from the start of a listing that may take seconds
			w.note(r, r.Left)
			if !yield(r) {
				return
			}
		}
	}, w.wallTime)
	w.records = len(w.onDisk)
	w.sizes = w.readSizes()
	if err != nil {
		w.onDisk = nil
	}
	return err
}

func (w *Writer) note(r nat.Record, expires time.Duration) {
	w.onDisk[r.Flow] = savedFlow{state: r.State, expires: expires, pass: w.pass, wanPort: r.WANPort, dscp: r.DSCP, ofHost: r.OfHost}
}

// SaveChanges writes nothing if no flow has changed. It calls SaveAll where most of
// what is on disk is outdated, where the times on disk no longer fit the clock, and where
// something else has removed or changed a file.
func (w *Writer) SaveChanges() error {
	elapsed := time.Since(w.began)
	now := w.wallClock()
	clockWasStepped := (now.Sub(w.wallTime) - elapsed).Abs() > tolerance
	if w.onDisk == nil || clockWasStepped || w.readSizes() != w.sizes {
		return w.SaveAll()
	}
	records := w.collectChanges(elapsed)
	if len(records) == 0 {
		return nil
	}
	w.records += len(records)
	if w.records > 2*len(w.onDisk)+spareRecords {
		return w.SaveAll()
	}
	err := writeAndSync(w.path+changesSuffix, os.O_APPEND, func(file io.Writer) error {
		_, err := writeBlock(file, header{Format: changesFormat, Version: version, Saved: now, Base: w.crc}, slices.Values(records))
		return err
	})
	if err != nil {
		w.onDisk = nil // nothing can follow a block that is cut short
		return err
	}
	if w.sizes[1] < 0 { // the file is new
		syncDirectory(w.path)
	}
	w.sizes = w.readSizes()
	return nil
}

// readSizes gives -1 for a file that is missing.
func (w *Writer) readSizes() [2]int64 {
	sizes := [2]int64{-1, -1}
	for i, path := range []string{w.path, w.path + changesSuffix} {
		if info, err := os.Stat(path); err == nil {
			sizes[i] = info.Size()
		}
	}
	return sizes
}

// collectChanges returns records whose Left counts from start, which is a time since w.began.
func (w *Writer) collectChanges(start time.Duration) (changes []nat.Record) {
	w.pass++
	for r := range w.flows {
		expires := time.Since(w.began) + r.Left
		saved, known := w.onDisk[r.Flow]
		switch {
		case !known, saved.state != r.State, saved.wanPort != r.WANPort, saved.dscp != r.DSCP, saved.ofHost != r.OfHost:
		case expires > saved.expires+tolerance:
			// A flow in use moves its expiry with each packet. With a quarter of its timeout to spare, it need not be written each time.
			expires += (r.Left + r.Idle) / 4
		default:
			saved.pass = w.pass
			w.onDisk[r.Flow] = saved
			continue
		}
		w.note(r, expires)
		r.Left = expires - start
		changes = append(changes, r)
	}
	for flow, saved := range w.onDisk {
		if saved.pass == w.pass {
			continue
		}
		delete(w.onDisk, flow)
		if saved.expires > time.Since(w.began)+tolerance { // otherwise it has expired on disk too
			changes = append(changes, nat.Record{Flow: flow})
		}
	}
	return changes
}
