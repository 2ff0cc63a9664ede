package cli

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"qrouter/internal/printable"
	"qrouter/internal/record"
	"qrouter/internal/report"
)

func recordFlags(cmd *cobra.Command, o *record.Options) {
	cmd.Flags().StringVar(&o.Dir, "record", "", "write events, samples and a report of the run into this `DIRECTORY`")
	cmd.Flags().Func("record-interval", "the `TIME` between two samples, from 10ms (default 100ms)", func(text string) (err error) {
		if o.Interval, err = time.ParseDuration(text); err != nil || o.Interval == 0 {
			return errors.New(`write a time above 0 with its unit, like "10ms"`)
		}
		return o.Check()
	})
}

// withReport calls run, and then makes the report of what that has recorded. The run's outcome does not depend on it.
func withReport(cmd *cobra.Command, o record.Options, run func() error) error {
	if o.Dir == "" && o.Interval != 0 {
		printWarnings(cmd, []string{"--record-interval has no effect without --record"})
	}
	began := time.Now()
	err := run()
	if o.Dir != "" && record.WasWrittenSince(o.Dir, began) {
		if _, err := record.WriteReport(filepath.Join(o.Dir, report.PageName), o.Dir); err != nil {
			printWarnings(cmd, []string{fmt.Sprint("the record has no report: ", err)})
		}
	}
	return err
}

func reportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "report DIRECTORY...",
		Short: "Make the report of a recorded run, or compare several",
		Long: "Make the HTML report of a run that was recorded with --record, even of one that was killed or still runs.\n" +
			"Given several records, or a directory that holds several, compare them.",
		Example: "  qrouter report run1\n  qrouter report before after -o comparison.html",
		Args:    cobra.MinimumNArgs(1),
	}
	path := cmd.Flags().StringP("out", "o", "", "the `FILE` to write (default: report.html in the only directory, or in this one)")
	cmd.RunE = func(cmd *cobra.Command, dirs []string) error {
		usual := report.PageName
		if len(dirs) == 1 {
			usual = filepath.Join(dirs[0], usual)
		}
		return printReport(cmd, cmp.Or(*path, usual), dirs)
	}
	return cmd
}

func printReport(cmd *cobra.Command, path string, dirs []string) error {
	text, err := record.WriteReport(path, dirs...)
	if err == nil && text != "" {
		_, err = fmt.Fprintln(cmd.OutOrStdout(), printable.Lines(text))
	}
	if err == nil {
		_, err = fmt.Fprintln(cmd.OutOrStdout(), "The report is in", path)
	}
	return err
}
