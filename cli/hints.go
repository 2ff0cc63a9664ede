package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

// commandSynonyms are words that people try, by the command that does what they mean.
var commandSynonyms = map[string][]string{
	"run": {"start", "serve"}, "check": {"validate", "test"}, "status": {"show", "stats", "statsu", "stauts"},
	"list": {"ls", "show"}, "remove": {"delete", "del", "rm"},
	"exec": {"exce"}, "stop": {"kill", "crash"}, "restart": {"restrat", "reboot"}, "resume": {"unpause"},
}

// flagSynonyms are what other tools call our flags.
var flagSynonyms = map[string]string{"latency": "delay", "bandwidth": "rate", "upload": "up", "download": "down", "packet-loss": "loss", "file": "config"}

// addHints makes a wrong command line an error that says what was probably meant.
func addHints(cmd *cobra.Command) {
	cmd.SuggestFor = commandSynonyms[cmd.Name()]
	// At cobra's distance of 2, most short words get a hint, and a wrong one.
	cmd.SuggestionsMinimumDistance = 1
	if cmd.HasSubCommands() && !cmd.Runnable() { // cobra would print the help and exit with 0
		cmd.Args = unknownCommand
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	wrap := cmd.FlagErrorFunc()
	for _, sub := range cmd.Commands() {
		addHints(sub)
	}
	cmd.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		given, isUnknown := strings.CutPrefix(err.Error(), "unknown flag: --")
		if meant := flagSynonyms[given]; isUnknown && cmd.Flags().Lookup(meant) != nil {
			cmd.SilenceUsage = true
			err = fmt.Errorf("%w: did you mean --%s?", err, meant)
		}
		return wrap(cmd, err)
	})
}

func unknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	cmd.SilenceUsage = true
	if meant := cmd.SuggestionsFor(args[0]); len(meant) == 1 {
		return fmt.Errorf("unknown command %q: did you mean `%s %s`?", args[0], cmd.CommandPath(), meant[0])
	}
	return fmt.Errorf("unknown command %q: `%s --help` lists the commands", args[0], cmd.CommandPath())
}

// noArguments is for a command that takes its file by a flag.
func noArguments(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	cmd.SilenceUsage = true
	return fmt.Errorf("%s takes no argument: to name a config file, write -c %s", cmd.Name(), args[0])
}
