package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/unit"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [FILE]",
		Short: "Validate a config or a lab file",
		Long: "Validate a router's config or a lab file, and list every error with its line.\n" +
			"For a gateway it also names what the systemd unit has no rights to do.\n" +
			"It needs no privileges, and starts nothing.",
		Example: "  qrouter check config.toml\n" +
			"  qrouter check --print -c /etc/qrouter/config.toml",
		Args: cobra.MaximumNArgs(1),
	}
	path := configFlag(cmd)
	printAll := cmd.Flags().BoolP("print", "p", false, "print the configuration with all derived defaults")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 {
			if cmd.Flags().Changed("config") {
				return errors.New("give the file either as an argument or with --config, not both")
			}
			*path = args[0]
		}
		report, warnings, err := check(*path)
		if err != nil {
			return err
		}
		printWarnings(cmd, warnings)
		if !*printAll {
			report = "the configuration is valid\n"
		}
		_, err = fmt.Fprint(cmd.OutOrStdout(), report)
		return err
	}
	return cmd
}

// check returns all that follows from a router's file, or from a lab's.
func check(path string) (report string, warnings []string, err error) {
	spec, network, err := config.LoadEither(path)
	if err != nil {
		return "", nil, err
	}
	if network == nil {
		warnings = spec.WarningsOn(&spec.Router)
		for _, problem := range unit.Check(path, spec) {
			if problem.StopsStart {
				err = errors.Join(err, errors.New(problem.String()))
			} else {
				warnings = append(warnings, problem.String())
			}
		}
		return spec.TOML(), warnings, err
	}
	report = network.String()
	for _, node := range network.Nodes {
		if node.Config != nil {
			report += fmt.Sprintf("\n# The configuration of %s\n\n%s", node.Name, node.Config.TOML())
			for _, warning := range node.Config.WarningsOn(&node.Config.Router) {
				warnings = append(warnings, node.Name+": "+warning)
			}
		}
	}
	return report, warnings, nil
}
