package cli

import (
	"errors"
	"fmt"
	osexec "os/exec"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/exec"
	"qrouter/internal/linux/namespace"
)

func labCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lab [-c FILE] [-- COMMAND [ARGUMENT...]]",
		Short: "Build a virtual network from one file, and run a command in it",
		Long: "Build the hosts and routers of a lab file in private namespaces, and run a command or a shell.\n\n" +
			"From there, or from a second terminal, the commands below act on the lab, and status, set, flows\n" +
			"and capture take a node's name. Nothing on this machine is changed, and no root is needed where\n" +
			"user namespaces are allowed.",
		Example:               "  qrouter lab -c net.toml -- qrouter lab exec alice -- ping server",
		DisableFlagsInUseLine: true,
		Args:                  cobra.ArbitraryArgs,
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return exit{exec.FailureCode, err} })
	cmd.Flags().SetInterspersed(false)
	var o exec.LabOptions
	cmd.PersistentFlags().StringVarP(&o.Path, "config", "c", "net.toml", "the lab's `FILE`")
	cmd.PersistentFlags().StringVar(&o.Name, "name", "", "the `NAME` by which a second terminal finds the lab (default: that of its file, without .toml)")
	cmd.Flags().Func("seed", "the `NUMBER` that all random impairments follow from, in place of the file's", func(text string) error {
		seed, err := config.ParseSeed(text)
		o.Seed = &seed
		return err
	})
	recordFlags(cmd, &o.Record)
	sweep := sweepFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if cmd.ArgsLenAtDash() != 0 {
			if err := checkUndashedCommand(cmd, args); err != nil {
				return err
			}
		}
		if len(args) > 0 && strings.HasSuffix(args[0], ".toml") {
			return tomlAsCommand(args[0])
		}
		if cmd.Flags().Changed("sweep") || cmd.Flags().Changed("repeat") {
			code, err := sweep.run(cmd, o, args)
			return exit{code, err}
		}
		return withReport(cmd, o.Record, func() error {
			code, err := exec.Lab(o, args)
			return exit{code, err}
		})
	}
	target := func() control.LabTarget {
		if cmd.PersistentFlags().Changed("config") {
			return control.LabTarget{Name: o.Name, ConfigPath: o.Path}
		}
		return control.LabTarget{Name: o.Name}
	}
	cmd.AddCommand(labExecCommand(target), labStatusCommand(target))
	cmd.AddCommand(labFaultCommands(target)...)
	return cmd
}

func tomlAsCommand(word string) error {
	return exit{exec.FailureCode, fmt.Errorf("%s would be run as a command: to name the lab file, write -c %[1]s", word)}
}

// checkUndashedCommand keeps a mistyped subcommand from starting a lab, whose programs would use the data of one that runs.
func checkUndashedCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		if control.IsInLab() && !cmd.Flags().Changed("config") {
			return exit{exec.FailureCode, errors.New("this is a lab already: see `qrouter lab status`, or start another with `qrouter lab -c FILE`")}
		}
		return nil
	}
	if strings.HasSuffix(args[0], ".toml") {
		return tomlAsCommand(args[0])
	}
	hint := "see `qrouter lab --help`"
	if similar := cmd.SuggestionsFor(args[0]); len(similar) == 1 {
		hint = fmt.Sprintf("did you mean `qrouter lab %s`?", similar[0])
	}
	if control.IsInLab() {
		return exit{exec.FailureCode, fmt.Errorf("unknown command %q for `qrouter lab`: %s (To start a second lab, put -- before its command.)", args[0], hint)}
	}
	if _, err := osexec.LookPath(args[0]); errors.Is(err, osexec.ErrNotFound) {
		code, err := namespace.StartError(args[0], err)
		return exit{code, fmt.Errorf("unknown command %q for `qrouter lab`, and %w: %s", args[0], err, hint)}
	}
	return nil
}

func labExecCommand(target func() control.LabTarget) *cobra.Command {
	cmd := &cobra.Command{
		Use:                   "exec HOST -- COMMAND [ARGUMENT...]",
		Short:                 "Run a command in a host of a running lab",
		DisableFlagsInUseLine: true,
	}
	cmd.Flags().SetInterspersed(false)
	user := cmd.Flags().String("user", "", "run as this `USER`: a name, a number, or caller (default: the host's key user)")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if len(args) > 1 && args[1] == "--" {
			args = slices.Delete(args, 1, 2)
		} else if len(args) > 1 && strings.HasPrefix(args[1], "-") {
			return exit{exec.FailureCode, fmt.Errorf("%s would be run as a command: put flags before the host's name", args[1])}
		}
		if len(args) < 2 {
			return exit{exec.FailureCode, errors.New("give a host's name and a command to run")}
		}
		code, err := exec.EnterHost(target(), args[0], *user, args[1:])
		return exit{code, err}
	}
	return cmd
}
