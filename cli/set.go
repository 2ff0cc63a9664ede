package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/printable"
)

// splitPairs takes the KEY=VALUE words out of a command line. A trace's path becomes absolute, for the router's sake.
func splitPairs(args []string) (keys config.Keys, rest []string) {
	keys = config.Keys{}
	for _, arg := range args {
		key, value, isPair := strings.Cut(arg, "=")
		key = strings.TrimSpace(key)
		if !isPair {
			rest = append(rest, arg)
			continue
		}
		if absolute, err := filepath.Abs(strings.Trim(value, `"'`)); err == nil && strings.HasSuffix(key, ".trace") {
			value = absolute
		}
		keys[key] = strings.TrimSpace(value)
	}
	return keys, rest
}

// pairsCommand is clientCommand for one that also takes KEY=VALUE words.
func pairsCommand(cmd *cobra.Command, run func(context.Context, *control.Client, config.Keys, io.Writer) error) *cobra.Command {
	var keys config.Keys
	cmd = clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		return run(ctx, client, keys, out)
	})
	runClient := cmd.RunE
	cmd.Use += " KEY=VALUE..."
	cmd.Args = cobra.ArbitraryArgs
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		keys, args = splitPairs(args)
		if len(args) > 1 || len(args) == 1 && len(keys) == 0 && strings.HasPrefix(args[0], "link.") {
			return fmt.Errorf("%q is not KEY=VALUE: write it like link.delay=30ms, with no spaces", args[0])
		}
		return runClient(cmd, args)
	}
	return cmd
}

func setCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set",
		Short: "Change settings of the running router",
		Long: "Change settings of the running router, and return once they are in force. If one is wrong, none is\n" +
			"changed. They override the config file, and last through a reload but not through a restart.\n" +
			"Without arguments, list what is set.",
		Example: "  qrouter set link.delay=30ms upload.rate=5mbit\n" +
			"  qrouter set --for 2s link.down=true\n" +
			"  qrouter set --reset",
	}
	cmd.ValidArgsFunction = completeKeys
	var change config.Change
	cmd.Flags().BoolVar(&change.Reset, "reset", false, "first undo all that is set")
	cmd.Flags().StringSliceVar(&change.Unset, "unset", nil, "first undo this `KEY`, or all keys under it")
	forFlag(cmd, &change.For, "undo the change after this `TIME`")
	return pairsCommand(cmd, func(ctx context.Context, client *control.Client, keys config.Keys, out io.Writer) error {
		change.Set = keys
		if change.Reset || len(change.Unset)+len(keys) > 0 {
			outcome, err := client.Set(ctx, change)
			printWarnings(cmd, outcome.Warnings)
			return err
		}
		if change.For > 0 {
			return errors.New("--for needs a change to undo: add one, such as link.down=true")
		}
		set, err := client.Settings(ctx)
		return errors.Join(err, printLines(out, set.Pairs()))
	})
}

func forFlag(cmd *cobra.Command, into *time.Duration, usage string) {
	cmd.Flags().Func("for", usage, func(text string) (err error) {
		*into, err = config.ParseFor(text)
		return err
	})
}

func printWarnings(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		cmd.PrintErrln("qrouter: warning:", printable.Lines(warning))
	}
}

// completeKeys offers the keys that need no name of the user's choice or of a class in them.
func completeKeys(*cobra.Command, []string, string) (keys []cobra.Completion, _ cobra.ShellCompDirective) {
	for _, key := range config.KnownKeys() {
		switch table, name, _ := strings.Cut(key, "."); table {
		case "link":
			keys = append(keys, key+"=", "upload."+name+"=", "download."+name+"=")
		case "nat", "scheduler", "forwarding", "auto_rate", "hosts":
			keys = append(keys, key+"=")
		}
	}
	return keys, cobra.ShellCompDirectiveNoSpace | cobra.ShellCompDirectiveNoFileComp
}

func printLines(out io.Writer, lines []string) (err error) {
	if len(lines) > 0 {
		_, err = fmt.Fprintln(out, strings.Join(lines, "\n"))
	}
	return err
}
