//go:build guest

package guest

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
)

var (
	rounds = flag.Int("rounds", 1, "take each figure as the median of this many")
	only   = flag.String("only", "", "measure `qrouter or cake` alone")
	brief  = flag.Bool("brief", false, "leave CAKE out of the rows whose targets do not refer to it")
	claims = flag.String("claims", "", "share the rows with other guests, through this `directory`")
)

// A row is one case, measured with each shaper on a line of its own.
type row struct {
	name    string
	link    link
	measure func(*line) figures
	checks  []check
}

type figure struct {
	unit  string
	value float64
}

type figures []figure

func (f figures) value(unit string) float64 {
	return f[slices.IndexFunc(f, func(one figure) bool { return one.unit == unit })].value
}

func (f figures) String() string {
	var words []string
	for _, one := range f {
		words = append(words, fmt.Sprintf("%.2f %s", one.value, one.unit))
	}
	return strings.Join(words, ", ")
}

// A check holds one of qrouter's figures to a target, as it is or compared with CAKE's.
type check struct {
	unit     string
	compared comparison
	target   target.Target
}

// A comparison is also the end of the compared figure's unit.
type comparison string

const (
	asItIs     comparison = ""
	timesCAKE  comparison = "-x-CAKE"
	beyondCAKE comparison = "-beyond-CAKE"
)

func (c check) judge(b *testing.B, ours, cakes figures) {
	if ours == nil || cakes == nil && c.compared != asItIs {
		return
	}
	value := ours.value(c.unit)
	switch c.compared {
	case timesCAKE:
		value /= cakes.value(c.unit)
	case beyondCAKE:
		value -= cakes.value(c.unit)
	}
	c.target.Check(b, value, c.unit+string(c.compared))
}

// claim skips a row that another guest has begun. Rows differ in length, so fixed shares would leave a guest idle.
func (r row) claim(b *testing.B) {
	if *claims == "" {
		return
	}
	err := os.Mkdir(filepath.Join(*claims, r.name), 0o755)
	if errors.Is(err, fs.ErrExist) {
		b.SkipNow()
	}
	rig.Must(b, err)
}

func (r row) run(b *testing.B) { r.besideCAKE(b) }

func (r row) measures(s shaper) bool {
	if *only != "" {
		return shaper(*only) == s
	}
	return s == qrouter || !*brief || slices.ContainsFunc(r.checks, func(c check) bool { return c.compared != asItIs })
}

// besideCAKE returns the figures of the shapers that the flags leave in.
func (r row) besideCAKE(b *testing.B) map[shaper]figures {
	if *rounds < 1 || !slices.Contains([]shaper{"", qrouter, cake}, shaper(*only)) {
		b.Fatalf("want at least one round, of %s or %s", qrouter, cake)
	}
	r.claim(b)
	found := map[shaper]figures{}
	var texts []string
	for _, s := range []shaper{qrouter, cake} {
		if r.measures(s) {
			found[s] = r.medians(newLine(b, r.link, s))
			texts = append(texts, fmt.Sprintf("%s: %v", s, found[s]))
		}
	}
	fmt.Printf("\nROW %-22s %s\n", r.name, strings.Join(texts, " | "))
	b.ReportMetric(0, "ns/op")
	for _, c := range r.checks {
		c.judge(b, found[qrouter], found[cake])
	}
	return found
}

// runKnownToWaitLonger is for a row in which qrouter adds more latency than CAKE. It may not add more than the last release.
func (r row) runKnownToWaitLonger(b *testing.B) {
	found := r.besideCAKE(b)
	if *only != "" {
		return
	}
	ours, releases := newLine(b, r.link, qrouter), newLine(b, r.link, release)
	latency := target.Comparison{Unit: added, Better: target.Lower}
	for range max(*rounds, target.MinRounds) {
		latency.Current = append(latency.Current, r.measure(ours).value(added))
		latency.Released = append(latency.Released, r.measure(releases).value(added))
	}
	beyond := found[qrouter].value(added) - found[cake].value(added)
	target.AtMost(0).CheckKnownMiss(b, beyond, added+string(beyondCAKE), latency)
}

func (r row) medians(l *line) (medians figures) {
	values := map[string][]float64{}
	for round := range *rounds {
		medians = r.measure(l)
		for _, one := range medians {
			values[one.unit] = append(values[one.unit], one.value)
		}
		// The median lies within the range of any majority of the rounds, whatever the rest would give.
		if round >= *rounds/2 && r.agree(values) {
			break
		}
	}
	for i, one := range medians {
		medians[i].value = rig.Median(values[one.unit])
	}
	return medians
}

// agree reports whether each checked figure is the same in all rounds, to 0.2 ms or else 0.3%.
func (r row) agree(values map[string][]float64) bool {
	return !slices.ContainsFunc(r.checks, func(c check) bool {
		least, most := slices.Min(values[c.unit]), slices.Max(values[c.unit])
		if strings.HasPrefix(c.unit, added) {
			return most-least > 0.2
		}
		return most-least > 0.003*most
	})
}
