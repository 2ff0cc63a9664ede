// Package statefile saves flows to disk, for the next router to take up.
//
// The state file is one block. Beside it, FILE.changes has a block for each later save, with only the
// flows that have changed. A block is JSON, one value to a line: a header, the flows, and a trailer with the
// CRC-32 of the lines before it. A block of changes names the CRC-32 of its state file as "base",
// and lists a flow that has ended with "left_ms" 0.
//
// It may import the core.
package statefile

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"net/netip"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

const (
	stateFormat   = "qrouter state"
	changesFormat = "qrouter state changes"
	version       = 1
	changesSuffix = ".changes"
)

type header struct {
	Format  string    `json:"format"`
	Version int       `json:"version"`
	Saved   time.Time `json:"saved"`
	Base    uint32    `json:"base,omitempty"`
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
	OfHost      bool           `json:"of_host,omitempty"`
	DSCP        uint8          `json:"dscp"`
	Bytes       [2]uint64      `json:"bytes"`
}

type trailer struct {
	CRC uint32 `json:"crc32"`
}

func flowOf(r nat.Record) flow {
	return flow{
		Proto: r.Proto, LAN: r.LAN, Remote: r.Remote, WANPort: r.WANPort, State: r.State,
		AgeMillis: r.Age.Milliseconds(), LeftMillis: r.Left.Milliseconds(),
		FromOutside: r.OpenedBy == packet.Download, OfHost: r.OfHost, DSCP: uint8(r.DSCP), Bytes: r.Bytes,
	}
}

// record returns the flow as it is some time after it was saved.
func (f *flow) record(elapsed time.Duration) nat.Record {
	r := nat.Record{
		Flow: packet.Flow{LAN: f.LAN, Remote: f.Remote, Proto: f.Proto}, WANPort: f.WANPort, State: f.State, Bytes: f.Bytes,
		Age:    time.Duration(f.AgeMillis)*time.Millisecond + elapsed,
		Left:   time.Duration(f.LeftMillis)*time.Millisecond - elapsed,
		DSCP:   packet.DSCP(f.DSCP) & packet.MaxDSCP,
		OfHost: f.OfHost,
	}
	r.Class = r.DSCP.Class()
	if f.FromOutside {
		r.OpenedBy = packet.Download
	}
	return r
}

// writeBlock returns the block's CRC-32.
func writeBlock(w io.Writer, h header, flows iter.Seq[nat.Record]) (uint32, error) {
	buffered := bufio.NewWriter(w)
	sum := crc32.NewIEEE()
	lines := json.NewEncoder(io.MultiWriter(buffered, sum))
	if err := lines.Encode(h); err != nil {
		return 0, err
	}
	for r := range flows {
		if err := lines.Encode(flowOf(r)); err != nil {
			return 0, err
		}
	}
	crc := sum.Sum32()
	return crc, cmp.Or(lines.Encode(trailer{crc}), buffered.Flush())
}

type block struct {
	header
	crc     uint32
	records []nat.Record
}

// parseBlock returns the flows as they are now.
func parseBlock(raw []byte, format string, now time.Time) (b block, err error) {
	lines := bytes.SplitAfter(bytes.TrimSuffix(raw, []byte("\n")), []byte("\n"))
	last := len(lines) - 1
	var t trailer
	switch {
	case json.Unmarshal(lines[0], &b.header) != nil || b.Format != format:
		return b, errors.New("it is no state file")
	case b.Version != version:
		return b, fmt.Errorf("it has version %d, and this program knows %d", b.Version, version)
	case last == 0 || json.Unmarshal(lines[last], &t) != nil || t.CRC != crc32.ChecksumIEEE(bytes.Join(lines[:last], nil)):
		return b, errors.New("it is cut short, or its checksum is wrong")
	}
	b.crc = t.CRC
	elapsed := max(now.Sub(b.Saved), 0) // a machine without a clock may start in the past
	for i, line := range lines[1:last] {
		var f flow
		if err := json.Unmarshal(line, &f); err != nil || !f.LAN.IsValid() || !f.Remote.IsValid() {
			return b, fmt.Errorf("line %d is no flow", i+2)
		}
		b.records = append(b.records, f.record(elapsed))
	}
	return b, nil
}

// splitBlocks leaves out a last block that a crash has cut short.
func splitBlocks(raw []byte) (blocks [][]byte) {
	start, end := 0, 0
	for line := range bytes.Lines(raw) {
		end += len(line)
		if bytes.HasPrefix(line, []byte(`{"crc32":`)) && bytes.HasSuffix(line, []byte("\n")) {
			blocks = append(blocks, raw[start:end])
			start = end
		}
	}
	return blocks
}
