package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/exec"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/printable"
	"qrouter/internal/record"
	"qrouter/internal/report"
)

// maxSweepRuns bounds the combinations times the repetitions.
const maxSweepRuns = 999

// sweep runs a lab once for each combination of some keys' values.
type sweep struct {
	keys   []string
	values [][]string
	repeat int
}

func sweepFlags(cmd *cobra.Command) *sweep {
	s := &sweep{}
	cmd.Flags().Func("sweep", "run the command for each of these values of a key in the file, given as `KEY=A,B,C`; repeat it for more keys", s.add)
	cmd.Flags().IntVar(&s.repeat, "repeat", 1, "run the command, or each combination of --sweep, `N` times, and report means and spread")
	return s
}

func (s *sweep) add(text string) error {
	key, list, _ := strings.Cut(text, "=")
	key = strings.TrimSpace(key)
	values := strings.Split(list, ",")
	for i := range values {
		values[i] = strings.TrimSpace(values[i])
	}
	switch {
	case key == "" || slices.Contains(values, ""):
		return errors.New("write it like home.link.delay=10ms,50ms, with no empty value")
	case slices.ContainsFunc(s.keys, func(other string) bool { return withoutKind(other) == withoutKind(key) }):
		return fmt.Errorf("%s is swept twice: give all its values at once", key)
	case len(slices.Compact(slices.Sorted(slices.Values(values)))) < len(values):
		return errors.New("it has a value twice: use --repeat")
	}
	s.keys = append(s.keys, key)
	s.values = append(s.values, values)
	return nil
}

func withoutKind(key string) string {
	return strings.TrimPrefix(strings.TrimPrefix(key, "router."), "host.")
}

// combinations returns them with the last key changing fastest.
func (s *sweep) combinations() ([][]string, error) {
	all := [][]string{nil}
	for _, values := range s.values {
		var longer [][]string
		for _, start := range all {
			for _, value := range values {
				longer = append(longer, append(slices.Clone(start), value))
			}
		}
		if all = longer; len(all) > maxSweepRuns {
			break
		}
	}
	if s.repeat < 1 || s.repeat > maxSweepRuns/len(all) {
		return nil, fmt.Errorf("--sweep and --repeat must make 1 to %d runs", maxSweepRuns)
	}
	return all, nil
}

// label names each key by as few of its last words as tell it from the others.
func (s *sweep) label(values []string) string {
	var words []string
	for i, key := range s.keys {
		short := key
		for rest := key; strings.Contains(rest, "."); {
			_, rest, _ = strings.Cut(rest, ".")
			if !slices.ContainsFunc(s.keys, func(other string) bool { return other != key && strings.HasSuffix("."+other, "."+rest) }) {
				short = rest
			}
		}
		words = append(words, short+"="+values[i])
	}
	return cmp.Or(strings.Join(words, " "), "the file")
}

// plan checks every combination before the first is run.
func (s *sweep) plan(o exec.LabOptions) (runs []exec.LabOptions, err error) {
	combinations, err := s.combinations()
	if err != nil {
		return nil, err
	}
	if o.Seed != nil && slices.Contains(s.keys, "seed") {
		return nil, errors.New("--seed would replace each value of --sweep seed: give one of the two")
	}
	for _, values := range combinations {
		run := o
		run.Keys = config.Keys{}
		for i, key := range s.keys {
			run.Keys[key] = values[i]
		}
		run.Record.Label = s.label(values)
		plan, err := config.LoadNetwork(o.Path, namespace.HasIPv6(), run.Keys)
		if err != nil {
			return nil, fmt.Errorf("with %s: %w", strings.Join(run.Keys.Pairs(), " "), err)
		}
		run.Seed = cmp.Or(o.Seed, plan.Seed)
		runs = append(runs, run)
	}
	// Each round has every combination, so that a busy minute does not fall on one alone.
	runs = slices.Repeat(runs, s.repeat)
	for i := range runs {
		runs[i].Record.Dir = filepath.Join(o.Record.Dir, fmt.Sprintf("run-%03d", i+1))
		if runs[i].Seed != nil { // the same seed would repeat the same losses
			seed := *runs[i].Seed + config.Seed(i/len(combinations))
			runs[i].Seed = &seed
		}
	}
	return runs, nil
}

// run goes on after a command that fails, and returns the first such exit code. A signal ends it.
func (s *sweep) run(cmd *cobra.Command, o exec.LabOptions, args []string) (code int, err error) {
	const firstSignalCode = 128
	if len(args) == 0 {
		return exec.FailureCode, errors.New("--sweep and --repeat need a command to run: add -- COMMAND")
	}
	o.Record.Dir = cmp.Or(o.Record.Dir, "qrouter-record")
	runs, err := s.plan(o)
	if err == nil {
		err = record.ClearForSweep(o.Record.Dir)
	}
	if err != nil {
		return exec.FailureCode, err
	}
	ctx, stop := untilStopped()
	defer stop()
	var dirs []string
	for i, run := range runs {
		fmt.Fprintf(os.Stderr, "qrouter: run %d of %d: %s\n", i+1, len(runs), printable.Lines(run.Record.Label))
		began := time.Now()
		var runCode int
		err = withReport(cmd, run.Record, func() (err error) {
			runCode, err = exec.Lab(run, args)
			return err
		})
		if record.WasWrittenSince(run.Record.Dir, began) && ctx.Err() == nil { // one that was cut short is no repetition
			dirs = append(dirs, run.Record.Dir)
		}
		code = cmp.Or(code, runCode)
		if err != nil || ctx.Err() != nil {
			code = cmp.Or(code, firstSignalCode+2)
			break
		}
		if runCode != 0 {
			printWarnings(cmd, []string{fmt.Sprintf("run %d has failed with exit code %d, and still counts in the report", i+1, runCode)})
		}
	}
	if len(dirs) > 0 {
		err = errors.Join(err, printReport(cmd, filepath.Join(o.Record.Dir, report.PageName), dirs))
	}
	if err != nil {
		code = cmp.Or(code, exec.FailureCode)
	}
	return code, err
}
