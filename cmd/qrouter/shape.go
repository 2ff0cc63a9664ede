package main

import (
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"qrouter/internal/daemon"
)

func shapeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "shape INTERFACE [flags]",
		Short: "Put an emulated link and the queues on an interface, until stopped",
		Long: "Put an emulated link and the queues on an interface, in both directions, with no NAT.\n\n" +
			"The flags apply to each direction, and win over the file. What leaves by the interface\n" +
			"is the upload. However this command ends, the interface works as before.",
		Example: "  qrouter shape eth0 --rate 10mbit --delay 20ms\n  qrouter status eth0",
		Args:    cobra.ExactArgs(1),
	}
	link := linkFlags(cmd)
	path := cmd.Flags().StringP("config", "c", "", "a configuration `FILE` for the link, classes and rules")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		ctx, stop := untilStopped()
		defer stop()
		if !signal.Ignored(syscall.SIGHUP) { // a closed terminal must not leave the link slow
			ctx, stop = signal.NotifyContext(ctx, syscall.SIGHUP)
			defer stop()
		}
		logs := serviceLog()
		defer logs.Flush()
		return daemon.Shape(ctx, args[0], *path, link(), logs)
	}
	return cmd
}

// linkFlags adds the flags that describe a link. The function returns those that were given.
func linkFlags(cmd *cobra.Command) func() map[string]string {
	flags := cmd.Flags()
	flags.SortFlags = false
	all := [][2]string{
		{"rate", "the `RATE`, such as 10mbit"},
		{"up", "the upload's `RATE` alone"},
		{"down", "the download's `RATE` alone"},
		{"buffer", "one plain FIFO of this `SIZE`, such as 300ms, in place of the smart queues"},
		{"delay", "the one-way `DELAY`, such as 20ms"},
		{"jitter", "the `TIME` by which the delay varies either way"},
		{"loss", "the `PERCENT` of packets to lose, such as 1%"},
		{"seed", "a `NUMBER` that makes the link's choices repeat"},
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
