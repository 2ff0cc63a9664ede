// Command qrouter is a userspace NAT router with a DiffServ pipeline.
//
// It may import anything, and holds only flags, signals and printing.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	osexec "os/exec"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"qrouter/internal/exec"
	"qrouter/internal/logbuffer"
	"qrouter/internal/printable"
)

func main() {
	exec.Init()
	root := &cobra.Command{
		Use:           "qrouter",
		Short:         "A userspace NAT router with a DiffServ pipeline",
		SilenceErrors: true,
		// Usage helps with a wrong command line, not with what goes wrong after it.
		PersistentPreRun: func(cmd *cobra.Command, _ []string) { cmd.SilenceUsage = true },
	}
	cobra.EnableCommandSorting = false
	root.AddCommand(
		runCommand(), checkCommand(), explainCommand(), reloadCommand(), doctorCommand(), tuneCommand(), downCommand(),
		statusCommand(), setCommand(), ruleCommand(), flowsCommand(), captureCommand(),
		demoCommand(), execCommand(), labCommand(), shapeCommand(), experimentCommand(), defaultRouteCommand(), versionCommand(),
	)
	os.Exit(exitCode(root.Execute()))
}

// untilStopped returns a context that SIGINT and SIGTERM end.
func untilStopped() (context.Context, context.CancelFunc) {
	return signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
}

// exit ends the program with a code other than 1, and with err's message if there is one.
type exit struct {
	code int
	err  error
}

func (e exit) Error() string { return fmt.Sprint(e.err) }

// exitCode prints err and returns the exit code.
func exitCode(err error) int {
	end := exit{1, err}
	var child *osexec.ExitError
	switch {
	case err == nil:
		return 0
	case errors.As(err, &end):
	case errors.As(err, &child) && child.Exited():
		return child.ExitCode() // it has spoken for itself
	case errors.Is(err, context.Canceled):
		end.err = errors.New("interrupted")
	}
	if end.err != nil {
		printError(end.err)
	}
	return end.code
}

// printError gives up on a standard error that nobody reads, so that a router that has failed does exit, and can be restarted.
func printError(err error) {
	out := logbuffer.New(os.Stderr)
	_, _ = fmt.Fprintf(out, "qrouter: %.100000s\n", printable.Lines(err.Error())) // the buffer never fails
	out.Flush()
}

func configFlag(cmd *cobra.Command) *string {
	path := "config.toml"
	if _, err := os.Stat(path); err != nil {
		path = "/etc/qrouter/config.toml"
	}
	return cmd.Flags().StringP("config", "c", path, "the configuration `FILE`")
}

func isTerminal(f *os.File) bool {
	return term.IsTerminal(int(f.Fd()))
}
