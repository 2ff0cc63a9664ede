package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"qrouter/internal/exec"
)

func labCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lab [-c FILE] [-- COMMAND [ARGUMENT...]]",
		Short: "Build a virtual network from one file, and run a command in it",
		Long: "Build the hosts and routers of a lab file in private namespaces, and run a command or a shell.\n\n" +
			"From there, `ip netns exec HOST` and `qrouter lab exec HOST` run programs in a host, and status,\n" +
			"set, flows and capture take a router's name. Nothing on this machine is changed, and no root is\n" +
			"needed where user namespaces are allowed.",
		Example:               "  qrouter lab -c net.toml -- ip netns exec alice ping server",
		DisableFlagsInUseLine: true,
		Args:                  cobra.ArbitraryArgs,
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return exit{exec.FailureCode, err} })
	cmd.Flags().SetInterspersed(false)
	path := cmd.Flags().StringP("config", "c", "net.toml", "the network's `FILE`")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if len(args) > 0 && strings.HasSuffix(args[0], ".toml") {
			return exit{exec.FailureCode, fmt.Errorf("%s would be run as a command: to name the lab file, write -c %[1]s", args[0])}
		}
		code, err := exec.Lab(*path, args)
		return exit{code, err}
	}
	enter := &cobra.Command{
		Use:                   "exec HOST -- COMMAND [ARGUMENT...]",
		Short:                 "Inside a lab, run a command in one of its hosts",
		DisableFlagsInUseLine: true,
		RunE: func(_ *cobra.Command, args []string) error {
			if len(args) > 1 && args[1] == "--" {
				args = slices.Delete(args, 1, 2)
			}
			if len(args) < 2 {
				return exit{exec.FailureCode, errors.New("give a host's name and a command to run")}
			}
			return exit{exec.FailureCode, exec.EnterHost(args[0], args[1:])}
		},
	}
	enter.Flags().SetInterspersed(false)
	cmd.AddCommand(enter)
	return cmd
}
