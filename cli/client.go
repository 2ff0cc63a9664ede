package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"qrouter/internal/daemon/control"
)

// clientCommand completes a command that talks to a running router, until it is interrupted.
// That is the one of a config file, or the `exec` or `shape` of a name.
func clientCommand(cmd *cobra.Command, run func(context.Context, *control.Client, io.Writer) error) *cobra.Command {
	path := configFlag(cmd)
	cmd.Use += " [NAME]"
	cmd.Args = cobra.MaximumNArgs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		target := control.Target{Identity: control.Identity{ConfigPath: *path, Name: strings.Join(args, "")}, Chosen: cmd.Flags().Changed("config")}
		ctx, stop := untilStopped()
		defer stop()
		timeout, _ := cmd.Flags().GetDuration("wait") // 0 if it has no such flag
		client, err := connect(ctx, target, timeout)
		if err != nil {
			return err
		}
		return runUntilInterrupted(ctx, func() error { return run(ctx, client, cmd.OutOrStdout()) })
	}
	return cmd
}

// interruptTimeout is how long an interrupted command may take to finish its output, as a capture must.
const interruptTimeout = 1500 * time.Millisecond

// runUntilInterrupted does not wait for a command that is blocked on its output, since no signal could end that wait.
func runUntilInterrupted(ctx context.Context, run func() error) (err error) {
	done := make(chan error, 1)
	go func() { done <- run() }()
	select {
	case err = <-done:
	case <-ctx.Done():
		select {
		case err = <-done:
		case <-time.After(interruptTimeout):
			return exit{code: 1} // with no message, since standard error may be the same pipe
		}
	}
	if ctx.Err() != nil {
		return nil //nolint:nilerr // being interrupted is how these commands are meant to end
	}
	return err
}

// connect waits for a router that answers. Its file may not be there yet either.
func connect(ctx context.Context, target control.Target, timeout time.Duration) (*control.Client, error) {
	for deadline := time.Now().Add(timeout); ; {
		client, err := control.Connect(target)
		if err == nil && timeout > 0 {
			limited, cancel := context.WithDeadline(ctx, deadline.Add(100*time.Millisecond))
			_, err = client.Settings(limited)
			cancel()
		}
		switch {
		case err == nil, timeout <= 0:
			return client, err
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case time.Now().After(deadline):
			return nil, fmt.Errorf("not ready after %v: %w", timeout, err)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Make the running router read its config again",
		Long: "Make the running router read its config file again. Connections and queued packets are kept.\n" +
			"If the file has an error, or a change that needs a restart, nothing is changed.",
	}
	return clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		err := client.Reload(ctx)
		if err == nil {
			_, err = fmt.Fprintln(out, "reloaded")
		}
		return err
	})
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show throughput, latency, drops and problems",
		Long: "Show the running router's problems, its busiest hosts, and for each direction and class the\n" +
			"throughput, the time that packets spend in the queue, and the drops.\n\n" +
			"NAME is the interface of a `qrouter shape`, the name of a `qrouter exec`, or a router in a lab.",
		Example: "  qrouter status\n" +
			"  qrouter status eth0 --watch\n" +
			"  qrouter status --json",
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON, one line each time")
	watch := cmd.Flags().BoolP("watch", "w", false, "repeat once a second")
	cmd.Flags().Duration("wait", 0, "first wait until the router is ready, for at most this `TIME`")
	cmd.Flags().Lookup("wait").NoOptDefVal = "1m"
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
	cmd := &cobra.Command{
		Use:   "flows",
		Short: "List the NAT table, or reset, forget or rebind flows",
		Long: "List the flows in the router's NAT table, as `conntrack -L` does for the kernel's. With --reset,\n" +
			"--forget or --rebind, change the flows that the filters select.",
		Example: "  qrouter flows --host 192.168.1.20 --proto tcp\n" +
			"  qrouter flows --port 443 --reset",
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON, one line for each flow")
	changes := map[string]*bool{
		"reset":  cmd.Flags().Bool("reset", false, "send a TCP reset to both ends of the flows"),
		"forget": cmd.Flags().Bool("forget", false, "remove the flows silently, as a NAT's timeout does"),
		"rebind": cmd.Flags().Bool("rebind", false, "give each of the flows a new WAN port"),
	}
	cmd.MarkFlagsMutuallyExclusive("reset", "forget", "rebind")
	filters := map[string]*string{}
	for name, usage := range control.FlowFilters {
		filters[name] = cmd.Flags().String(name, "", usage)
	}
	return clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		chosen := map[string]string{}
		for name, value := range filters {
			if *value != "" || cmd.Flags().Changed(name) && (*changes["reset"] || *changes["forget"] || *changes["rebind"]) { // an empty variable must not choose all
				chosen[name] = *value
			}
		}
		for how, wanted := range changes {
			if !*wanted {
				continue
			}
			n, err := client.ChangeFlows(ctx, how, chosen)
			switch {
			case err != nil:
			case *asJSON:
				_, err = fmt.Fprintf(out, `{"flows":%d}`+"\n", n)
			default:
				_, err = fmt.Fprintf(out, "%d flows\n", n)
			}
			return err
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
