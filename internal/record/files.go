package record

import (
	"bytes"
	"encoding/csv"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

// The limits of the files. That of the output is for each node.
const (
	maxEventBytes  = 32 << 20
	maxSampleBytes = 128 << 20
	maxFlowBytes   = 64 << 20
	maxOutputBytes = 8 << 20
)

const (
	// flushPeriod is the most that a killed run loses.
	flushPeriod = 100 * time.Millisecond
	// maxPending bounds what waits for the disk, for each file.
	maxPending = 4 << 20
	// closeTimeout keeps a stalled disk from holding the exit up.
	closeTimeout = 5 * time.Second
)

// files writes those of one directory, in a goroutine of its own.
type files struct {
	dir           string
	log           zerolog.Logger
	stop, stopped chan struct{}

	mu  sync.Mutex // for all
	all []*file
}

func newFiles(dir string, log zerolog.Logger) *files {
	set := &files{dir: dir, log: log, stop: make(chan struct{}), stopped: make(chan struct{})}
	go set.run()
	return set
}

func (s *files) add(name string, limit int) *file {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := &file{path: filepath.Join(s.dir, name), log: s.log, limit: limit}
	s.all = append(s.all, f)
	return f
}

func (s *files) each(do func(*file)) {
	s.mu.Lock()
	all := slices.Clone(s.all)
	s.mu.Unlock()
	for _, f := range all {
		do(f)
	}
}

func (s *files) run() {
	defer close(s.stopped)
	ticker := time.NewTicker(flushPeriod)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.each((*file).flush)
		case <-s.stop:
			s.each((*file).close)
			return
		}
	}
}

func (s *files) close() {
	close(s.stop)
	select {
	case <-s.stopped:
	case <-time.After(closeTimeout):
		s.log.Warn().Msgf("the record in %s is incomplete: its disk does not answer", s.dir)
	}
}

// file takes whole lines. Whatever goes wrong with it is one warning.
type file struct {
	path  string
	log   zerolog.Logger
	limit int
	warn  sync.Once

	// These belong to the goroutine of files.
	out     *os.File
	written int64

	mu      sync.Mutex // for all below
	pending []byte
	taken   int
}

func (f *file) append(lines []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.taken+len(lines) > f.limit:
		f.taken = f.limit
		f.warnOnce("it has reached its limit of %d MiB", f.limit>>20)
	case len(f.pending) > maxPending:
		f.warnOnce("it cannot be written fast enough")
	default:
		f.taken += len(lines)
		f.pending = append(f.pending, lines...)
	}
}

func (f *file) warnOnce(why string, args ...any) {
	f.warn.Do(func() { f.log.Warn().Msgf("lines are missing from %s: "+why, append([]any{f.path}, args...)...) })
}

func (f *file) open() (err error) {
	if err = os.MkdirAll(filepath.Dir(f.path), 0o755); err == nil {
		f.out, err = os.Create(f.path)
	}
	return err
}

func (f *file) flush() {
	f.mu.Lock()
	lines := f.pending
	f.pending = nil
	f.mu.Unlock()
	if len(lines) == 0 {
		return
	}
	var err error
	if f.out == nil {
		err = f.open()
	}
	if err == nil {
		_, err = f.out.WriteAt(lines, f.written)
	}
	if err != nil {
		_ = f.out.Truncate(f.written) // so that no part of a line stays; it goes on if the disk gets room
		f.warnOnce("%v", err)
		return
	}
	f.written += int64(len(lines))
}

func (f *file) close() {
	f.flush()
	if f.out == nil {
		return
	}
	if err := f.out.Close(); err != nil {
		f.warnOnce("%v", err)
	}
}

func csvLine(cells []string) []byte {
	var line bytes.Buffer
	_ = csv.NewWriter(&line).WriteAll([][]string{cells}) // a Buffer takes everything
	return line.Bytes()
}

// formulaStarts are the characters with which a spreadsheet takes a cell for a formula.
const formulaStarts = "=+-@\t\r"

// textCell keeps users' text from being a formula.
func textCell(text string) string {
	if text != "" && strings.ContainsAny(text[:1], formulaStarts) {
		return "'" + text
	}
	return text
}

// untextCell undoes textCell.
func untextCell(cell string) string {
	if rest, isQuoted := strings.CutPrefix(cell, "'"); isQuoted && textCell(rest) == cell {
		return rest
	}
	return cell
}
