package cli

import (
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"qrouter/internal/daemon"
	"qrouter/internal/record"
)

func shapeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "shape INTERFACE [flags]",
		Short: "Limit the rate of a real interface, or add latency and loss",
		Long: "Put the queues and an emulated link on an interface, in both directions and with no NAT, until\n" +
			"stopped. It does the job of tc with CAKE or netem, and needs root.\n\n" +
			"The flags override the config file, and apply to each direction, except that --netem applies only\n" +
			"to what leaves. That is the upload. However this command ends, the interface then works as before.",
		Example: "  sudo qrouter shape eth0 --rate 10mbit --delay 20ms\n" +
			"  sudo qrouter shape eth0 --netem \"delay 100ms 20ms distribution normal\"\n" +
			"  sudo qrouter status eth0",
		Args: cobra.ExactArgs(1),
	}
	link := linkFlags(cmd, "what leaves")
	path := cmd.Flags().StringP("config", "c", "", "a configuration `FILE` for the link, classes and rules")
	var recording record.Options
	recordFlags(cmd, &recording)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		ctx, stop := untilStopped()
		defer stop()
		if !signal.Ignored(syscall.SIGHUP) { // a closed terminal must not leave the link slow
			ctx, stop = signal.NotifyContext(ctx, syscall.SIGHUP)
			defer stop()
		}
		logs := serviceLog()
		defer logs.Flush()
		return withReport(cmd, recording, func() error { return daemon.Shape(ctx, args[0], *path, link(), logs, recording) })
	}
	return cmd
}

// linkFlags adds the flags that describe a link. The function returns those that were given.
func linkFlags(cmd *cobra.Command, netemDirections string) func() map[string]string {
	flags := cmd.Flags()
	flags.SortFlags = false
	all := [][2]string{
		{"rate", "the bandwidth as a `RATE`, such as 10mbit"},
		{"up", "the upload's `RATE` alone"},
		{"down", "the download's `RATE` alone"},
		{"buffer", "one plain FIFO of this `SIZE`, such as 300ms, in place of the default queues, to emulate bufferbloat"},
		{"delay", "the one-way latency as a `TIME`, such as 20ms"},
		{"jitter", "the `TIME` by which the delay varies either way"},
		{"loss", "the `PERCENT` of packets to lose, such as 1%"},
		{"netem", "the `OPTIONS` of tc-netem(8), such as \"delay 100ms 20ms loss 1%\", for " + netemDirections},
		{"seed", "a `NUMBER` that makes random loss and jitter repeatable"},
		{"profile", "a typical link by `NAME`: 3g, cable, dsl, lte or satellite"},
	}
	for _, flag := range all {
		flags.String(flag[0], "", flag[1])
	}
	return func() map[string]string {
		given := map[string]string{}
		for _, flag := range all {
			if flags.Changed(flag[0]) {
				given[flag[0]] = flags.Lookup(flag[0]).Value.String()
			}
		}
		return given
	}
}
