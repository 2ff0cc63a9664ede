package cli

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"qrouter/internal/linux/namespace"
	"qrouter/internal/papers/experiment"
	"qrouter/internal/report"
)

func experimentCommand() *cobra.Command {
	names := []string{"all"}
	for _, e := range experiment.All {
		names = append(names, e.Name)
	}
	cmd := &cobra.Command{
		Use:   "experiment " + strings.Join(names, "|"),
		Short: "Run a paper's set-up, and compare the figures with the paper's",
		Long: "Run a paper's set-up, and compare the figures with the paper's.\n\n" +
			"home is from no paper: it sets the default config beside a FIFO and fq_codel.\n\n" +
			"afm, mfred, home and layered's multicast send through private network namespaces; they\n" +
			"need no root where user namespaces are allowed. The rest runs in virtual time. In full, on\n" +
			"two cores, all of them take some 25 minutes, most of it for home, afm and layered.",
		ValidArgs: names,
		Args:      cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
	}
	var o experiment.Options
	dir := cmd.Flags().StringP("out", "o", "qrouter-results", "the `DIRECTORY` for the report, the plots, and the figures as CSV and JSON")
	cmd.Flags().IntVar(&o.Runs, "runs", 3, "how many runs or seeds each figure gets; 1 with --short")
	cmd.Flags().BoolVar(&o.Short, "short", false, "run a few cases briefly")
	cmd.Flags().StringVarP(&o.ConfigPath, "config", "c", "", "send the experiment's traffic through the classes and queues of this `FILE`")
	recordDir := cmd.Flags().String("record", "", "keep a record of each run with real traffic in this `DIRECTORY`, for qrouter report")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if o.Short && !cmd.Flags().Changed("runs") {
			o.Runs = 1
		}
		if o.Runs < 1 || o.Runs > 1000 {
			return errors.New("--runs must be at least 1, and at most 1000")
		}
		ctx, stop := untilStopped()
		defer stop()
		chosen := slices.DeleteFunc(slices.Clone(experiment.All), func(e experiment.Experiment) bool { return args[0] != "all" && args[0] != e.Name })
		if slices.ContainsFunc(chosen, func(e experiment.Experiment) bool { return e.Live }) && !namespace.Privileged() {
			return namespace.RerunPrivileged(ctx)
		}
		if args[0] == "layered" && !namespace.Privileged() && !namespace.IsRerun() { // without, it still has its unicast part
			if err, ran := namespace.RerunPrivileged(ctx), new(*exec.ExitError); err == nil || errors.As(err, ran) {
				return err
			}
		}
		if *recordDir != "" && !slices.ContainsFunc(chosen, func(e experiment.Experiment) bool { return e.Live }) {
			printWarnings(cmd, []string{"--record has no effect on an experiment that runs in virtual time"})
		}
		if err := os.MkdirAll(*dir, 0o755); err != nil {
			return err
		}
		progress := newProgress()
		defer progress.close()
		var results []*report.Result
		for _, e := range chosen {
			o.Progress = func(done float64) { progress.show(e.Name, done) }
			if *recordDir != "" {
				o.RecordPrefix = filepath.Join(*recordDir, e.Name+"-")
			}
			result, err := e.Run(ctx, o)
			if err != nil {
				return err
			}
			results = append(results, result) // saved as they come, in case a later one is interrupted
			_, err = fmt.Fprintln(cmd.OutOrStdout(), result.Text())
			if err = errors.Join(err, report.Save(*dir, results)); err != nil {
				return err
			}
		}
		_, err := fmt.Fprintln(cmd.OutOrStdout(), "The report is in", filepath.Join(*dir, report.PageName))
		return err
	}
	return cmd
}
