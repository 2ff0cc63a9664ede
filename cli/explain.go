package cli

import (
	"io"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/explain"
)

func explainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "explain PROTOCOL SOURCE DESTINATION",
		Short:   "Show the route, rule, rate limits, class, queue and link that a packet would meet",
		Example: "  qrouter explain udp 10.0.0.2:5060 203.0.113.9:5060\n  qrouter explain icmp 10.0.0.2 203.0.113.9 --dscp EF",
		Args:    cobra.ExactArgs(3),
	}
	path := configFlag(cmd)
	dscp := cmd.Flags().String("dscp", "BE", "the `DSCP` that the packet comes with")
	length := cmd.Flags().Int("length", 1500, "its length in `BYTES`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		p, err := explain.ParsePacket(args[0], config.ResolveNode(args[1]), config.ResolveNode(args[2]), *dscp, *length)
		if err != nil {
			return err
		}
		cfg, err := config.Load(*path)
		if err == nil {
			_, err = io.WriteString(cmd.OutOrStdout(), explain.Explain(cfg, p))
		}
		return err
	}
	return cmd
}
