package cli

import (
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"qrouter/internal/daemon"
	"qrouter/internal/logbuffer"
	"qrouter/internal/record"
)

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the router: NAT, shaping and the queues",
		Long: "Run the router of a config file, until SIGINT or SIGTERM. SIGHUP reloads the file.\n\n" +
			"As a home gateway it needs two interfaces and two rates, and then does NAT and keeps\n" +
			"latency low under load (SQM). It needs root, or CAP_NET_ADMIN and CAP_BPF.",
		Example: "  sudo qrouter run -c /etc/qrouter/config.toml",
		Args:    noArguments,
	}
	path := configFlag(cmd)
	var recording record.Options
	recordFlags(cmd, &recording)
	cmd.RunE = func(*cobra.Command, []string) error {
		ctx, stop := untilStopped()
		defer stop()
		reloads := make(chan os.Signal, 1)
		signal.Notify(reloads, syscall.SIGHUP)
		logs := serviceLog()
		defer logs.Flush()
		return withReport(cmd, recording, func() error { return daemon.Run(ctx, *path, reloads, logs, recording) })
	}
	return cmd
}

// serviceLog returns the output for JSON lines, which a terminal gets as text.
func serviceLog() *logbuffer.Buffer {
	signal.Ignore(syscall.SIGPIPE) // a log that nobody reads is no reason to stop routing
	if isTerminal(os.Stderr) {
		return logbuffer.New(zerolog.ConsoleWriter{Out: os.Stderr, TimeFormat: time.TimeOnly})
	}
	return logbuffer.New(os.Stderr)
}
