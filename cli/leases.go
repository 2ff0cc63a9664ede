package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"qrouter/internal/daemon/control"
)

func leasesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "leases",
		Short: "List or remove the ports that hosts have opened",
		Long: "List the ports that LAN hosts have opened by UPnP, NAT-PMP or PCP. With --remove, end the leases\n" +
			"that the filters select, or all without a filter. Their hosts may ask for them again.",
		Example: "  qrouter leases --host 192.168.1.20\n" +
			"  qrouter leases --port 3074 --proto udp --remove",
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON, one line for each lease")
	remove := cmd.Flags().Bool("remove", false, "end the leases, which frees their ports")
	filters := map[string]*string{}
	for name, usage := range control.LeaseFilters {
		filters[name] = cmd.Flags().String(name, "", usage)
	}
	return clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		chosen := map[string]string{}
		for name, value := range filters {
			if cmd.Flags().Changed(name) { // an empty variable is then an error, and does not choose all
				chosen[name] = *value
			}
		}
		if *remove {
			return removeLeases(ctx, client, chosen, *asJSON, out)
		}
		return listLeases(ctx, client, chosen, *asJSON, out)
	})
}

func listLeases(ctx context.Context, client *control.Client, filters map[string]string, asJSON bool, out io.Writer) error {
	leases, err := client.Leases(ctx, filters)
	if err != nil {
		return err
	}
	if !asJSON {
		_, err = io.WriteString(out, control.LeasesText(leases))
		return err
	}
	for _, lease := range leases {
		if err := json.NewEncoder(out).Encode(lease); err != nil {
			return err
		}
	}
	return nil
}

func removeLeases(ctx context.Context, client *control.Client, filters map[string]string, asJSON bool, out io.Writer) error {
	n, err := client.RemoveLeases(ctx, filters)
	switch {
	case err != nil:
	case asJSON:
		_, err = fmt.Fprintf(out, `{"leases":%d}`+"\n", n)
	case n == 1:
		_, err = fmt.Fprintln(out, "removed 1 lease")
	default:
		_, err = fmt.Fprintf(out, "removed %d leases\n", n)
	}
	return err
}
