package config

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"qrouter/qdisc"
)

// resolve finds a file that the layer names.
func (l *Layer) resolve(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(filepath.Dir(l.name), name)
}

type traceFile struct {
	name  string
	trace qdisc.Trace
}

func (f traceFile) String() string { return f.name }

func (t *table) parseTraceFile(name string) (traceFile, error) {
	file, path := traceFile{name: name}, t.resolve("trace", name)
	raw, err := readFile(path)
	if err != nil {
		return file, err
	}
	var last time.Duration
	for i, line := range strings.Split(decodeText(raw), "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		ms, err := strconv.ParseUint(line, 10, 32)
		at := time.Duration(ms) * time.Millisecond
		switch {
		case err != nil:
			return file, fmt.Errorf("%s:%d: %.40q is not a whole number of milliseconds since the start", path, i+1, line)
		case at < last:
			return file, fmt.Errorf("%s:%d: %d is less than the %d before it: sort the lines", path, i+1, ms, last.Milliseconds())
		}
		file.trace, last = append(file.trace, at), at
	}
	if last == 0 {
		return file, fmt.Errorf("%s has no time above 0, so it cannot repeat: give one millisecond timestamp on each line", path)
	}
	return file, nil
}
