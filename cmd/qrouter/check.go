package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Validate a configuration, or a lab's file; needs no privileges",
		Args:  cobra.NoArgs,
	}
	path := configFlag(cmd)
	printAll := cmd.Flags().BoolP("print", "p", false, "print the configuration with all derived defaults")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		report, err := check(*path)
		if err != nil {
			return err
		}
		if !*printAll {
			report = "the configuration is valid\n"
		}
		_, err = fmt.Fprint(cmd.OutOrStdout(), report)
		return err
	}
	return cmd
}

// check returns all that follows from a router's file, or from a lab's.
func check(path string) (string, error) {
	cfg, network, err := config.LoadEither(path)
	switch {
	case err != nil:
		return "", err
	case network != nil:
		return network.String(), nil
	}
	return cfg.TOML(), nil
}
