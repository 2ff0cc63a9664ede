// Package cli is the command line of qrouter. A program that registers its own algorithms calls it.
//
// It may import anything, and holds only flags, signals and printing.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	osexec "os/exec"
	"os/signal"
	"syscall"
	_ "time/tzdata" // schedules go by TZ, also in a container that has no zone files

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"qrouter/internal/exec"
	"qrouter/internal/logbuffer"
	"qrouter/internal/printable"
	"qrouter/internal/record"
)

// Main runs the command line and exits. It must be the first thing that main does.
func Main(programVersion string) {
	version = programVersion
	record.Version = programVersion
	exec.Init()
	os.Exit(exitCode(rootCommand().Execute()))
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "qrouter",
		Short: "A NAT router and traffic shaper in userspace",
		Long: "qrouter is a NAT router and traffic shaper in userspace, with fair queueing, AQM and DiffServ.\n" +
			"Use it to fix bufferbloat on a home gateway, to test software on a bad network without root,\n" +
			"or to try DiffServ algorithms on real traffic.",
		Version:       version,
		SilenceErrors: true,
		// Usage helps with a wrong command line, not with what goes wrong after it.
		PersistentPreRun: func(cmd *cobra.Command, _ []string) { cmd.SilenceUsage = true },
	}
	root.SetVersionTemplate(versionLine())
	root.Flags().Bool("version", false, "print the version") // without cobra's -v, which people take for verbose
	cobra.EnableCommandSorting = false
	addGroup := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	addGroup("Run a gateway:", runCommand(), checkCommand(), doctorCommand(), tuneCommand(), reloadCommand(), downCommand())
	addGroup("Test on a bad network:", execCommand(), shapeCommand(), labCommand(), defaultRouteCommand())
	addGroup("Watch or change a router:", statusCommand(), usageCommand(), flowsCommand(), leasesCommand(), captureCommand(), explainCommand(), setCommand(), ruleCommand())
	addGroup("Try the algorithms:", demoCommand(), experimentCommand(), reportCommand())
	root.AddCommand(versionCommand(), manCommand())
	addHints(root)
	return root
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
