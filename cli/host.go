package cli

import (
	"fmt"
	"net/netip"

	"github.com/spf13/cobra"

	"qrouter/internal/attach/gateway"
	"qrouter/internal/attach/routes"
	"qrouter/internal/config"
)

func downCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "down",
		Short: "Remove the tc filters, routing rules and sysctls that a router has left",
		Long: "Remove the tc/eBPF filters, routing rules and sysctls that a router has left on this host, after a\n" +
			"crash or after a stop with [state]. It removes what it finds, so the config may have changed or gone.",
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			found, err := gateway.Down()
			switch {
			case err != nil:
			case found:
				_, err = fmt.Fprintln(cmd.OutOrStdout(), "the host is restored")
			default:
				_, err = fmt.Fprintln(cmd.OutOrStdout(), "nothing was left")
			}
			return err
		},
	}
	configFlag(cmd)
	return cmd
}

func defaultRouteCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "default-route ADDRESS",
		Short: "Point a container's default route at the router, where there is no `ip`",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			via, err := netip.ParseAddr(config.ResolveNode(args[0]))
			if err != nil {
				return fmt.Errorf("%q is not an IP address", args[0])
			}
			return routes.SetDefaultRoute(via)
		},
	}
}
