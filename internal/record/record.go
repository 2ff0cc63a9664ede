// Package record writes what happens in a run into a directory, as it goes, and makes a report from such directories.
// docs/reference/record.md describes the files.
//
// It may import report, service, config and the core.
package record

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/report"
)

// The files of a record.
const (
	eventsName   = "events.jsonl"
	samplesName  = "samples.csv"
	flowsName    = "flows.csv"
	outputDir    = "output"
	previousName = "previous"
)

// The default and the bounds of Options.Interval.
const (
	defaultInterval = 100 * time.Millisecond
	minInterval     = 10 * time.Millisecond
	maxInterval     = time.Hour
)

// Version is the program's, for the first event.
var Version = "devel"

// Options ask for a record, unless Dir is empty.
type Options struct {
	Dir string
	// Interval is the time between two samples, or 0 for the default.
	Interval time.Duration
	// Label is shared by the runs that a comparison takes for repetitions of each other.
	Label string
}

// Check returns what is wrong with the options.
func (o Options) Check() error {
	if o.Interval != 0 && (o.Interval < minInterval || o.Interval > maxInterval) {
		return fmt.Errorf("a record cannot be sampled every %v: give an interval from %v to %v", o.Interval, minInterval, maxInterval)
	}
	return nil
}

// Recorder takes all that one run writes. Its methods never wait for the disk, may be called from any goroutine,
// and do nothing on nil.
type Recorder struct {
	interval time.Duration
	began    time.Time
	files    *files

	events, samples, flows *file
	mu                     sync.Mutex // for outputs, and for the order of the events
	outputs                map[string]*file
}

// Create returns nil if no record is asked for. It moves an earlier record in the directory out of the way.
func Create(o Options, log zerolog.Logger) (*Recorder, error) {
	if o.Dir == "" {
		return nil, nil
	}
	r, err := create(o, log)
	if err != nil {
		return nil, fmt.Errorf("cannot record in %s: %w", o.Dir, err)
	}
	return r, nil
}

func create(o Options, log zerolog.Logger) (*Recorder, error) {
	if err := o.Check(); err != nil {
		return nil, err
	}
	dir, err := filepath.Abs(o.Dir)
	if err != nil {
		return nil, err
	}
	if isBeingWritten(filepath.Join(dir, eventsName)) {
		return nil, errors.New("another run is recording there")
	}
	if err := errors.Join(os.MkdirAll(dir, 0o755), keepPrevious(dir)); err != nil {
		return nil, err
	}
	r := &Recorder{interval: o.Interval, began: time.Now(), files: newFiles(dir, log), outputs: map[string]*file{}}
	if r.interval == 0 {
		r.interval = defaultInterval
	}
	r.events = r.files.add(eventsName, maxEventBytes)
	r.samples = r.files.add(samplesName, maxSampleBytes)
	r.flows = r.files.add(flowsName, maxFlowBytes)
	for _, f := range []*file{r.events, r.samples, r.flows} {
		if err := f.open(); err != nil {
			r.files.close()
			return nil, err
		}
	}
	_ = syscall.Flock(int(r.events.out.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) // for isBeingWritten; a file system may have no locks
	r.samples.append(csvLine(sampleColumns()))
	r.flows.append(csvLine(flowColumns))
	r.Add(Event{Kind: "start", Version: Version, Label: o.Label, Interval: r.interval.Seconds()})
	return r, nil
}

// isBeingWritten keeps a second start of a router, which is about to fail, from moving the first one's files.
func isBeingWritten(events string) bool {
	file, err := os.OpenFile(events, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }() // only opened
	return errors.Is(syscall.Flock(int(file.Fd()), syscall.LOCK_SH|syscall.LOCK_NB), syscall.EWOULDBLOCK)
}

// keepPrevious moves the files that a record would overwrite.
func keepPrevious(dir string) error {
	names := []string{samplesName, flowsName, report.PageName, eventsName}
	logs, _ := fs.Glob(os.DirFS(dir), outputDir+"/*.log") // the pattern is valid
	for _, name := range append(names, logs...) {
		from, to := filepath.Join(dir, name), filepath.Join(dir, previousName, name)
		if _, err := os.Lstat(from); err != nil {
			continue
		}
		if err := errors.Join(os.MkdirAll(filepath.Dir(to), 0o755), os.Rename(from, to)); err != nil {
			return err
		}
	}
	return nil
}

func isRecord(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, eventsName))
	return err == nil
}

// WasWrittenSince reports whether a run that began at that time has got as far as to record.
func WasWrittenSince(dir string, began time.Time) bool {
	file, err := os.Open(filepath.Join(dir, eventsName))
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }() // was only read
	var start Event
	return json.NewDecoder(file).Decode(&start) == nil && !start.Time.Before(began.Round(0))
}

// ClearForSweep moves an earlier record or sweep in the directory out of the way.
func ClearForSweep(dir string) error {
	err := errors.Join(os.MkdirAll(dir, 0o755), keepPrevious(dir))
	entries, _ := os.ReadDir(dir) // if it cannot be read, err says why, or the first run does
	for _, entry := range entries {
		if from := filepath.Join(dir, entry.Name()); strings.HasPrefix(entry.Name(), "run-") && isRecord(from) && err == nil {
			to := filepath.Join(dir, previousName, entry.Name())
			err = errors.Join(os.MkdirAll(filepath.Dir(to), 0o755), os.RemoveAll(to), os.Rename(from, to))
		}
	}
	if err != nil {
		return fmt.Errorf("cannot record in %s: %w", dir, err)
	}
	return nil
}

// Event is a line of events.jsonl.
type Event struct {
	// Add sets these two.
	Seconds float64   `json:"time_s"`
	Time    time.Time `json:"time"`

	Kind string `json:"kind"`
	Node string `json:"node,omitempty"`
	Text string `json:"text,omitempty"`

	Version  string  `json:"version,omitempty"`
	Label    string  `json:"label,omitempty"`
	Interval float64 `json:"interval_s,omitempty"`
	// Seed is text, since JSON's readers round large numbers.
	Seed string `json:"seed,omitempty"`
	// Config has values in force by their dotted keys, and "" for one that has gone.
	Config map[string]string `json:"config,omitempty"`
}

// Add records an event at this moment.
func (r *Recorder) Add(e Event) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	e.Time = time.Now()
	e.Seconds = r.seconds(e.Time)
	line, _ := json.Marshal(e) // it has nothing that could fail
	r.events.append(append(line, '\n'))
}

// Dir returns an absolute path.
func (r *Recorder) Dir() string { return r.files.dir }

func (r *Recorder) seconds(at time.Time) float64 {
	return float64(at.Sub(r.began).Microseconds()) / 1e6
}

// Print records a line of a node's output. The node's name must be fit for a file's.
func (r *Recorder) Print(node, line string) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.outputs[node] == nil {
		r.outputs[node] = r.files.add(filepath.Join(outputDir, node+".log"), maxOutputBytes)
	}
	r.outputs[node].append(fmt.Appendf(nil, "%.3f %s\n", r.seconds(time.Now()), line))
}

// Close ends the record with that text, and writes what is left.
func (r *Recorder) Close(text string) {
	if r != nil {
		r.Add(Event{Kind: "end", Text: text})
		r.files.close()
	}
}

// Outcome is a text for Close.
func Outcome(exitCode int, err error) string {
	if err != nil {
		return fmt.Sprintf("exit code %d: %v", exitCode, err)
	}
	return fmt.Sprint("exit code ", exitCode)
}
