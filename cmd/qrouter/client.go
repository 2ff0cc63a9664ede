package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"qrouter/internal/daemon/control"
)

// clientCommand completes a command that talks to the router of a config file or of a shaped interface, until it is interrupted.
func clientCommand(cmd *cobra.Command, run func(context.Context, *control.Client, io.Writer) error) *cobra.Command {
	path := configFlag(cmd)
	cmd.Use, cmd.Args = cmd.Use+" [SHAPED-INTERFACE]", cobra.MaximumNArgs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := connect(*path, cmd.Flags().Changed("config"), args)
		if err != nil {
			return err
		}
		ctx, stop := untilStopped()
		defer stop()
		if err = run(ctx, client, cmd.OutOrStdout()); ctx.Err() != nil {
			return nil
		}
		return err
	}
	return cmd
}

// connect looks for a `qrouter shape` if nothing is named, and no router runs on the usual file.
func connect(path string, named bool, interfaces []string) (*control.Client, error) {
	if len(interfaces) > 0 {
		return control.ConnectToShaper(interfaces[0])
	}
	client, err := control.Connect(path)
	if err != nil && !named {
		if shaper, shaperErr := control.ConnectToShaper(""); !errors.Is(shaperErr, control.ErrNotRunning) {
			return shaper, shaperErr
		}
	}
	return client, err
}

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "reload", Short: "Have the router read its configuration again"}
	return clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		err := client.Reload(ctx)
		if err == nil {
			_, err = fmt.Fprintln(out, "reloaded")
		}
		return err
	})
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show each class's rate, queue, delay and drops"}
	asJSON := cmd.Flags().Bool("json", false, "print JSON, one line each time")
	watch := cmd.Flags().BoolP("watch", "w", false, "go on, once a second")
	return clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		for window := 250 * time.Millisecond; ; window = time.Second {
			status, err := client.Status(ctx, window)
			switch {
			case err != nil:
			case *asJSON:
				err = json.NewEncoder(out).Encode(status)
			case *watch && isTerminal(os.Stdout):
				const clearScreen = "\x1b[H\x1b[2J"
				_, err = io.WriteString(out, clearScreen+status.Text())
			default:
				_, err = io.WriteString(out, status.Text())
			}
			if err != nil || !*watch {
				return err
			}
		}
	})
}

func flowsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "flows", Short: "List the flows with their mapping, state, age, bytes and class"}
	asJSON := cmd.Flags().Bool("json", false, "print JSON, one line for each flow")
	filters := map[string]*string{}
	for name, usage := range control.FlowFilters {
		filters[name] = cmd.Flags().String(name, "", usage)
	}
	return clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		chosen := map[string]string{}
		for name, value := range filters {
			if *value != "" {
				chosen[name] = *value
			}
		}
		return client.Flows(ctx, chosen, *asJSON, out)
	})
}

func captureCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "capture",
		Short:   "Record packets before and after translation, and the drops, as pcapng",
		Example: "  qrouter capture -w trouble.pcapng\n  qrouter capture | wireshark -k -i -",
	}
	var o control.CaptureOptions
	path := cmd.Flags().StringP("write", "w", "-", "the `FILE` to write, or - for standard output")
	cmd.Flags().IntVarP(&o.SnapLen, "snaplen", "s", 2048, "how many `BYTES` of each packet to keep")
	cmd.Flags().IntVarP(&o.Count, "count", "n", 0, "stop after `N` packets")
	cmd.Flags().BoolVar(&o.DropsOnly, "dropped", false, "record only dropped packets")
	return clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		if *path == "-" && isTerminal(os.Stdout) {
			return errors.New("pcapng is not for a terminal: give -w FILE, or pipe it into `wireshark -k -i -`")
		}
		var file *os.File
		missed, err := client.Capture(ctx, o, func() (_ io.Writer, err error) {
			if *path != "-" { // only now, so that a refusal leaves an older capture whole
				if file, err = os.OpenFile(*path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
					return nil, err
				}
				out = file
			}
			fmt.Fprintln(os.Stderr, "capturing")
			return out, nil
		})
		if file != nil {
			err = errors.Join(err, file.Close())
		}
		if missed > 0 {
			fmt.Fprintf(os.Stderr, "%d packets are not in the capture: they came too fast, or it was read too slowly\n", missed)
		}
		return err
	})
}
