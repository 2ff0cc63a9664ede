// Package logbuffer keeps a slow or stalled log reader from holding the router up.
//
// It may import nothing of the project's.
package logbuffer

import (
	"bytes"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

const (
	// maxBytes bounds the lines that wait. It holds some 2,000 of them.
	maxBytes = 256 << 10
	// flushTimeout is how long a program that ends waits for its log's reader.
	flushTimeout = time.Second
)

// Buffer is the output of a zerolog.Logger. It takes each line at once, and passes it on from a
// goroutine of its own. It drops the lines that do not fit or cannot be written, and says how many.
type Buffer struct {
	out io.Writer

	mu    sync.Mutex // for all below
	lines [][]byte
	bytes int
	// drained is closed when the goroutine that writes has ended. It is nil while none runs.
	drained chan struct{}
	// dropped counts since the start, and unreported since the log last said so.
	dropped, unreported uint64
}

// New returns a buffer in front of out.
func New(out io.Writer) *Buffer { return &Buffer{out: out} }

// Write takes one line. It never waits, and never fails.
func (b *Buffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bytes+len(line) > maxBytes {
		b.dropLocked()
	} else {
		b.lines = append(b.lines, slices.Clone(line))
		b.bytes += len(line)
	}
	if b.drained == nil {
		b.drained = make(chan struct{})
		go b.drain()
	}
	return len(line), nil
}

func (b *Buffer) dropLocked() {
	b.dropped++
	b.unreported++
}

func (b *Buffer) drain() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for len(b.lines) > 0 || b.reportDropsLocked() {
		if len(b.lines) == 0 {
			continue
		}
		line := b.lines[0]
		b.lines = b.lines[1:]
		if err := b.writeLocked(line); err != nil {
			b.dropLocked()
		}
		b.bytes -= len(line)
	}
	close(b.drained)
	b.drained = nil
}

// writeLocked releases the lock while it writes.
func (b *Buffer) writeLocked(line []byte) error {
	b.mu.Unlock()
	defer b.mu.Lock()
	_, err := b.out.Write(line)
	return err
}

// reportDropsLocked logs how many lines are missing, and reports whether it has. If it
// cannot, the next line brings another try.
func (b *Buffer) reportDropsLocked() bool {
	count := b.unreported
	if count == 0 {
		return false
	}
	var line bytes.Buffer
	log := zerolog.New(&line)
	log.Warn().Uint64("lines", count).Timestamp().Msg("log lines were dropped, since the log was not read or could not be written")
	if err := b.writeLocked(line.Bytes()); err != nil {
		return len(b.lines) > 0
	}
	b.unreported -= count
	return true
}

// Dropped returns how many lines were lost in all, and whether lines are being lost now. A nil Buffer loses none.
func (b *Buffer) Dropped() (lines uint64, now bool) {
	if b == nil {
		return 0, false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.dropped, b.unreported > 0
}

// Flush waits until all lines are written, but for at most a second.
func (b *Buffer) Flush() {
	b.mu.Lock()
	drained := b.drained
	b.mu.Unlock()
	if drained == nil {
		return
	}
	select {
	case <-drained:
	case <-time.After(flushTimeout):
	}
}
