package cli

import (
	"fmt"
	"os"
	"strings"
)

// progress draws a bar on a terminal, and elsewhere writes a line for each quarter.
type progress struct {
	terminal bool
	last     string
	midLine  bool
}

func newProgress() *progress { return &progress{terminal: isTerminal(os.Stderr)} }

func (p *progress) show(step string, done float64) {
	const width = 30
	line := fmt.Sprintf("%s: %d%%\n", step, 25*int(4*done))
	if p.terminal {
		line = fmt.Sprintf("\r%-24s [%-*s] %3.0f%%", step, width, strings.Repeat("=", int(width*done)), 100*done)
		p.midLine = done < 1
		if !p.midLine {
			line += "\n"
		}
	}
	if line != p.last {
		fmt.Fprint(os.Stderr, line)
		p.last = line
	}
}

func (p *progress) close() {
	if p.midLine {
		fmt.Fprintln(os.Stderr)
	}
}
