package exec

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"qrouter/internal/daemon/control"
)

// readerTimeout keeps a pipe that is not read from holding the exit up.
const readerTimeout = 5 * time.Second

// records are the files that a run leaves. Either may be nil.
type records struct{ summary, pcap *os.File }

// openRecords finds out before the command runs that it cannot write them, and empties neither.
func openRecords(o Options) (r records, err error) {
	open := func(flag, path string, mode os.FileMode) (file *os.File) {
		if path != "" && err == nil {
			if file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE, mode); err != nil {
				err = fmt.Errorf("--%s: %w", flag, err)
			}
		}
		return file
	}
	r = records{open("summary", o.Summary, 0o644), open("pcap", o.Pcap, 0o600)}
	return r, err
}

// begin returns once the capture has. The function ends it, and writes the summary.
func (r records) begin(router control.Backend) (finish func(exitCode int) error) {
	for _, file := range []*os.File{r.summary, r.pcap} {
		_ = file.Truncate(0) // fails for none, and for a pipe
	}
	ctx, stop := context.WithCancel(context.Background())
	var capture sync.WaitGroup
	var missed uint64
	var captureErr error
	if r.pcap != nil {
		begun := make(chan struct{})
		tell := sync.OnceValue(func() error { close(begun); return nil })
		capture.Go(func() {
			missed, captureErr = control.Capture(ctx, router, control.CaptureOptions{SnapLen: 2048}, r.pcap, tell)
		})
		<-begun
	}
	return func(exitCode int) (err error) {
		stop()
		for _, file := range []*os.File{r.summary, r.pcap} {
			_ = file.SetWriteDeadline(time.Now().Add(readerTimeout)) // only a pipe has one
		}
		capture.Wait()
		if r.pcap != nil {
			if err = errors.Join(captureErr, r.pcap.Close()); missed > 0 {
				fmt.Fprintf(os.Stderr, "qrouter: %d packets are not in the capture: they came too fast\n", missed)
			}
		}
		if r.summary != nil {
			err = errors.Join(err, json.NewEncoder(r.summary).Encode(summaryOf(control.Totals(router), exitCode)), r.summary.Close())
		}
		return err
	}
}

// summary is the status over the whole run, and its sums.
type summary struct {
	ExitCode int `json:"exit_code"`
	Totals   struct {
		Upload   totals `json:"upload"`
		Download totals `json:"download"`
	} `json:"totals"`
	*control.Status
}

type totals struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
	Dropped uint64 `json:"dropped_packets"`
}

func summaryOf(status *control.Status, exitCode int) summary {
	sum := func(d control.Direction) (t totals) {
		for _, class := range d.Classes {
			t.Packets, t.Bytes = t.Packets+class.SentPackets, t.Bytes+class.SentBytes
			for _, n := range class.Drops {
				t.Dropped += n
			}
		}
		return t
	}
	s := summary{ExitCode: exitCode, Status: status}
	s.Totals.Upload, s.Totals.Download = sum(status.Upload), sum(status.Download)
	return s
}
