package bench

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
)

// scores has the samples of each measure on each path.
type scores struct {
	measures []string
	samples  map[[2]string][]float64
}

func (s *scores) add(measure string, p path, value float64) {
	if s.samples == nil {
		s.samples = map[[2]string][]float64{}
	}
	if !slices.Contains(s.measures, measure) {
		s.measures = append(s.measures, measure)
	}
	s.samples[[2]string{measure, p.name}] = append(s.samples[[2]string{measure, p.name}], value)
}

func (s *scores) median(measure, name string) float64 {
	return rig.Median(s.samples[[2]string{measure, name}])
}

func (s *scores) ratio(measure, name, peer string) float64 {
	return s.median(measure, name) / s.median(measure, peer)
}

// besideRelease pairs a path's samples with those of the same path through the released build.
func (s *scores) besideRelease(measure, name string, better target.Better) target.Comparison {
	return target.Comparison{
		Unit:     name + "-" + asUnit(measure),
		Better:   better,
		Current:  s.samples[[2]string{measure, name}],
		Released: s.samples[[2]string{measure, name + releasedSuffix}],
	}
}

// print gives each median, and half the range of its samples.
func (s *scores) print(paths []path) {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	var text strings.Builder
	for _, p := range paths {
		text.WriteString("\t" + p.name)
	}
	for _, measure := range s.measures {
		text.WriteString("\n" + measure)
		for _, p := range paths {
			text.WriteString("\t")
			if len(s.samples[[2]string{measure, p.name}]) > 0 {
				samples := s.samples[[2]string{measure, p.name}]
				fmt.Fprintf(&text, "%.4g ±%.0f%%", rig.Median(samples), 50*(slices.Max(samples)-slices.Min(samples))/rig.Median(samples))
			}
		}
	}
	_, _ = fmt.Fprintln(table, text.String())
	_ = table.Flush()
}

// asUnit removes the spaces that package testing does not allow in a unit.
func asUnit(measure string) string { return strings.ReplaceAll(measure, " ", "-") }
