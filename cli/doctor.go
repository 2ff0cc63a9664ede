package cli

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/doctor"
	"qrouter/internal/service"
	"qrouter/internal/unit"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this host for problems that would break the router",
		Long: "Check this host's privileges, interfaces, routes, firewall and state disk, ask the running router\n" +
			"for its problems, and print a fix for each. It changes nothing, and exits with 1 if it finds any.\n" +
			"Without a config it takes the interface with the default route for the WAN.",
		Args: noArguments,
	}
	path := configFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := config.Load(*path)
		if _, missing := os.Stat(*path); missing != nil && !cmd.Flags().Changed("config") {
			fmt.Fprintf(os.Stderr, "there is no %s, so the interfaces are a guess\n", *path)
			cfg, err = doctor.Guess()
		}
		if err != nil {
			return err
		}
		ofRouter, runsAsRoot := askRouter(*path)
		results, err := doctor.Examine(cfg, ofRouter)
		if err != nil {
			return err
		}
		if !runsAsRoot { // or else it is not the unit's
			for _, problem := range unit.Check(*path, cfg) {
				results = append(results, doctor.Result(problem.Finding))
			}
		}
		report, findings := doctor.Report(results)
		if _, err = io.WriteString(cmd.OutOrStdout(), report); err == nil && findings > 0 {
			return exit{code: 1}
		}
		return err
	}
	return cmd
}

// askRouter returns the findings of the file's router, if one runs and answers.
func askRouter(path string) (findings []service.Finding, runsAsRoot bool) {
	client, err := control.Connect(control.Target{Identity: control.Identity{ConfigPath: path}, Chosen: true})
	if err != nil {
		return nil, false
	}
	findings, _ = client.Findings(context.Background()) // a router of an earlier version has none to give
	return findings, client.RouterIsRoot()
}
