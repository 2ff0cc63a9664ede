package bench

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
)

// A release whose case misses a target of its own gives the time only in that target's line.
var timeOfCase = regexp.MustCompile(`(?m)^(?:Benchmark|TARGET\t)(\S+)\s+(?:\d+\s+)?([\d.e+]+) ns/op`)

// parseTimes returns the lowest of each case's times, since a busy neighbour of the machine only ever adds to one.
func parseTimes(b *testing.B, output string) (nanoseconds map[string]float64) {
	nanoseconds = map[string]float64{}
	for _, match := range timeOfCase.FindAllStringSubmatch(output, -1) {
		value, err := strconv.ParseFloat(match[2], 64)
		rig.Must(b, err)
		nanoseconds[match[1]] = min(value, cmp.Or(nanoseconds[match[1]], value))
	}
	return nanoseconds
}

// BenchmarkTimePerPacket runs each build's own Go benchmarks, and compares the cases that both have.
func BenchmarkTimePerPacket(b *testing.B) {
	builds := []build{current(), released()}
	if builds[0].source == "" || builds[1].source == "" {
		b.Skipf("this needs the source of both builds: unset %s and %s", binaryVariable, baselineVariable)
	}
	const name = "ns"
	for _, c := range []struct{ pkg, pattern string }{{"router", "PerPacket|FastLink"}, {"nat", "Lookup/^[^0]"}} {
		b.Run(c.pkg, func(b *testing.B) {
			var s scores
			for round := range cmp.Or(*givenRounds, knownMissRounds) {
				for i, output := range runInTurns(b, builds, c.pkg, c.pattern, round) {
					times := parseTimes(b, output)
					for _, measure := range slices.Sorted(maps.Keys(times)) {
						s.add(measure, path{name: name + builds[i].suffix}, times[measure])
					}
				}
			}
			s.print([]path{{name: name}, {name: name + releasedSuffix}})
			b.ReportMetric(0, "ns/op")
			compared := 0
			for _, measure := range s.measures {
				times := s.besideRelease(measure, name, target.Lower)
				if times.Released != nil { // a case that only the release has is a failure, and a new one is not
					accepting(acceptedTime(measure), times).Check(b)
					compared++
				}
			}
			if compared == 0 {
				b.Error("the release has none of these benchmarks")
			}
		})
	}
}

func acceptedTime(benchmark string) (ratio float64) {
	switch {
	case benchmark == "FastLink/offloaded":
		return acceptedTimePerGSOSegment
	case strings.HasPrefix(benchmark, "Lookup/"):
		return acceptedTimePerLookup
	}
	return acceptedTimePerPacket
}

// runInTurns returns each build's output of one round. The machine's speed halves and recovers within seconds, so
// the builds take many short turns, and both meet its fastest moments.
func runInTurns(b *testing.B, builds []build, pkg, pattern string, round int) (outputs []string) {
	const turns = 8
	var binaries []string
	for _, q := range builds {
		binaries = append(binaries, q.compileTests(b, pkg, round))
	}
	outputs = make([]string, len(builds))
	for range turns {
		for i, q := range builds {
			run := rig.Start(b, binaries[i], "-test.run=^$", "-test.bench="+pattern, "-test.benchtime=10ms", "-test.count=1", "-test.cpu=1")
			if q.suffix == releasedSuffix {
				outputs[i] += run.Finished() // its own targets do not matter here
			} else {
				outputs[i] += run.Succeed()
			}
		}
	}
	return outputs
}

// compileTests links the code in another order for each round. The order alone moves a time by up to
// a quarter, and would otherwise pass for a difference between the builds.
func (q build) compileTests(b *testing.B, pkg string, round int) (binary string) {
	binary = filepath.Join(b.TempDir(), pkg+".test")
	compiler := rig.Start(b, "env", "CGO_ENABLED=0", "go", "test", "-C", q.source, "-c", "-o", binary, "-vet=off", "-trimpath",
		"-pgo", "cmd/qrouter/default.pgo", fmt.Sprint("-ldflags=-s -w -randlayout=", round+1), "./"+pkg)
	compiler.Timeout = 10 * time.Minute // with an empty cache
	compiler.Succeed()
	return binary
}
