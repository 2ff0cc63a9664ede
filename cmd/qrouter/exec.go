package main

import (
	"errors"

	"github.com/spf13/cobra"

	"qrouter/internal/exec"
)

func execCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "exec [flags] -- COMMAND [ARGUMENT...]",
		Short: "Run one command behind an emulated link",
		Long: "Run one command in a fresh network namespace behind the router.\n\n" +
			"The flags apply to each direction, and win over the file. TCP ends at the router,\n" +
			"which carries it on over ordinary sockets. Nothing on this machine is changed, and\n" +
			"no root is needed where user namespaces are allowed.",
		Example:               "  qrouter exec --rate 10mbit --delay 20ms -- curl -O https://example.org/\n  qrouter exec --profile lte -- bash",
		DisableFlagsInUseLine: true,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return exit{exec.FailureCode, errors.New("give a command to run")}
			}
			return nil
		},
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return exit{exec.FailureCode, err} })
	flags := cmd.Flags()
	flags.SetInterspersed(false)
	link := linkFlags(cmd)
	var o exec.Options
	flags.StringVarP(&o.ConfigPath, "config", "c", "", "a configuration `FILE` for the link, classes and rules")
	flags.BoolVar(&o.AllowLoopback, "allow-loopback", false, "let the command reach this machine's 127.0.0.1, at $"+exec.HostVariable)
	flags.BoolVar(&o.AllowLinkLocal, "allow-link-local", false, "let the command reach 169.254.0.0/16, where clouds keep credentials")

	cmd.RunE = func(_ *cobra.Command, args []string) error {
		o.Link = link()
		code, err := exec.Run(o, args)
		return exit{code, err}
	}
	return cmd
}
