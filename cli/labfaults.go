package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/printable"
)

func labFaultCommands(target func() control.LabTarget) (commands []*cobra.Command) {
	for _, each := range []struct {
		action          config.Action
		operands, short string
	}{
		{config.Stop, "NODE...", "End a host's run with all its processes, or switch a router off"},
		{config.Start, "NODE...", "Start what was stopped, and wait until it is ready"},
		{config.Restart, "NODE...", "Stop and start; a router forgets its NAT table"},
		{config.Pause, "NODE...", "Freeze a host's run, or a router"},
		{config.Resume, "NODE...", "Let what was paused go on"},
		{config.Partition, "HOST[,HOST...] [HOST[,HOST...]...]", "Drop all packets between the sides, or between one side and all other hosts"},
		{config.Heal, "[HOST[,HOST...]...]", "End all partitions, or those between the sides"},
	} {
		fault := config.Fault{Action: each.action}
		cmd := &cobra.Command{Use: fmt.Sprint(each.action, " ", each.operands), Short: each.short}
		switch each.action {
		case config.Stop, config.Restart:
			cmd.Flags().FuncP("signal", "s", "the `SIGNAL` that ends the run, such as KILL for a crash (default TERM)", func(text string) (err error) {
				fault.Signal, err = config.ParseSignal(text)
				return err
			})
		case config.Partition, config.Heal:
			cmd.Flags().BoolVar(&fault.OneWay, "one-way", false, "only for what each side sends to the later ones")
		}
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			fault.Targets = args
			firstName, _, _ := strings.Cut(strings.Join(args, ","), ",")
			lab, err := control.FindLab(target(), firstName)
			if err != nil {
				return err
			}
			outcome, err := lab.Apply(cmd.Context(), fault)
			printWarnings(cmd, outcome.Warnings)
			return err
		}
		commands = append(commands, cmd)
	}
	return commands
}

func labStatusCommand(target func() control.LabTarget) *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "List the nodes of running labs, with their states and partitions", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print JSON, one line for each lab")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		labs, err := control.FindLabs(target())
		for i := 0; i < len(labs) && err == nil; i++ {
			if *asJSON {
				err = json.NewEncoder(cmd.OutOrStdout()).Encode(labs[i].LabStatus)
			} else {
				err = printLab(cmd.OutOrStdout(), labs[i].LabStatus)
			}
		}
		return err
	}
	return cmd
}

func printLab(out io.Writer, lab control.LabStatus) error {
	rows := fmt.Sprintf("lab %s on %s\nNODE\tKIND\tSTATE\tADDRESSES\tCANNOT SEND TO\n", lab.Name, printable.Lines(lab.File))
	for _, node := range lab.Nodes {
		addresses := strings.Trim(fmt.Sprint(node.Addresses), "[]")
		rows += strings.Join([]string{node.Name, node.Kind, cmp.Or(node.State, "-"), addresses, cmp.Or(strings.Join(node.CutOff, ","), "-")}, "\t") + "\n"
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(table, rows); err != nil {
		return err
	}
	return table.Flush()
}
