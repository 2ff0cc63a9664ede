package cli

import (
	"context"
	"fmt"
	"net"
	"os"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/papers/demo"
)

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Compare a plain FIFO with the default queues, on real traffic",
		Long: "Send the same traffic over a 20 Mbit/s link twice: through a plain FIFO, as in a modem with\n" +
			"bufferbloat, and through qrouter's default queues. Print the throughput, loss and latency.\n\n" +
			"The demo runs in private network namespaces and changes nothing on this machine.\n" +
			"It needs no root where user namespaces are allowed.",
		Args: cobra.NoArgs,
	}
	address := cmd.Flags().String("http", "", "keep the full pipeline running, with its dashboard at this `ADDRESS`, such as 127.0.0.1:9810")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := untilStopped()
		defer stop()
		if *address != "" {
			return watchDemo(ctx, *address)
		}
		if !namespace.Privileged() {
			return namespace.RerunPrivileged(ctx)
		}
		progress := newProgress()
		defer progress.close()
		return demo.Run(ctx, cmd.OutOrStdout(), progress.show)
	}
	return cmd
}

// watchDemo listens before it leaves the machine's network for a private one.
func watchDemo(ctx context.Context, address string) error {
	if namespace.IsRerun() && namespace.Privileged() {
		listener, err := net.FileListener(os.NewFile(3, "dashboard"))
		if err != nil {
			return err
		}
		return demo.Watch(ctx, listener)
	}
	if address[0] == ':' {
		address = "127.0.0.1" + address
	}
	at, err := config.ParseListenAddress(address)
	if err != nil {
		return fmt.Errorf("--http: %w", err)
	}
	listener, err := control.ListenHTTP(at)
	if err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "The dashboard is at http://%v/ until you press Ctrl-C.\n", listener.Addr())
	if namespace.Privileged() {
		return demo.Watch(ctx, listener)
	}
	file, err := listener.File()
	if err == nil {
		err = namespace.RerunPrivileged(ctx, file)
	}
	if ctx.Err() != nil {
		return nil //nolint:nilerr // Ctrl-C is how it is meant to end
	}
	return err
}
