package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"time"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/printable"
	"qrouter/internal/service/history"
)

// usageSource is a running router, or the file of one that is not.
type usageSource interface {
	Usage(context.Context, url.Values) (*history.Usage, error)
	ForgetDevice(context.Context, string) error
}

type usageOptions struct {
	query         url.Values
	forget        string
	asJSON, asCSV bool
}

func usageCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "usage",
		Short: "Show who has used the line, and how the line was",
		Long: "Show each device's bytes over some time, or with --by the line's throughput, latency and drops.\n" +
			"While the router is not running, it reads the history file that the config names.",
		Example: "  qrouter usage --since 24h\n" +
			"  qrouter usage --since 30d --by day --device laptop --csv\n" +
			"  qrouter usage --forget laptop",
	}
	var o usageOptions
	flags := cmd.Flags()
	flags.String("since", "24h", "begin at this `TIME`: as long ago as 90m or 30d, or a date like 2027-01-31")
	flags.String("until", "", "end at this `TIME`, and not now")
	flags.String("by", "", "list each `STEP` instead of the devices: second, minute, hour or day")
	flags.String("device", "", "only this `DEVICE`, by its name, MAC address or IP address")
	flags.StringVar(&o.forget, "forget", "", "remove this `DEVICE` from the history")
	flags.BoolVar(&o.asJSON, "json", false, "print JSON")
	flags.BoolVar(&o.asCSV, "csv", false, "print CSV")
	cmd.MarkFlagsMutuallyExclusive("json", "csv", "forget")
	parameters := []string{"since", "until", "by", "device"}
	for _, name := range parameters {
		cmd.MarkFlagsMutuallyExclusive(name, "forget")
	}
	clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		return o.run(ctx, client, out)
	})
	askRouter := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if flags.Changed("forget") && o.forget == "" {
			return errors.New("--forget: give a name, a MAC address or an IP address")
		}
		o.query = url.Values{}
		for _, name := range parameters {
			if flags.Changed(name) {
				o.query.Set(name, flags.Lookup(name).Value.String())
			}
		}
		err := askRouter(cmd, args)
		switch {
		case !errors.Is(err, control.ErrNotRunning):
			return err
		case len(args) > 0:
			return fmt.Errorf("%w: to ask for a device, write --device %s", err, printable.Word(args[0]))
		}
		file, err := savedHistory(flags.Lookup("config").Value.String(), err)
		if err != nil {
			return err
		}
		return o.run(cmd.Context(), file, cmd.OutOrStdout())
	}
	return cmd
}

func (o *usageOptions) run(ctx context.Context, source usageSource, out io.Writer) error {
	if o.forget != "" {
		if err := source.ForgetDevice(ctx, o.forget); err != nil {
			return err
		}
		_, err := fmt.Fprintln(out, "removed", printable.Word(o.forget), "from the history")
		return err
	}
	usage, err := source.Usage(ctx, o.query)
	switch {
	case err != nil:
		return err
	case o.asJSON:
		return json.NewEncoder(out).Encode(usage)
	case o.asCSV:
		return writeUsageCSV(out, usage, o.query.Has("by"))
	}
	_, err = io.WriteString(out, usageText(usage, o.query.Has("by"), o.query.Has("device")))
	return err
}

type historyFile struct{ history.File }

// savedHistory returns notRunning if a config has no history file.
func savedHistory(configPath string, notRunning error) (historyFile, error) {
	spec, err := config.Load(configPath)
	if err != nil {
		return historyFile{}, notRunning
	}
	path := spec.State.HistoryFile()
	_, err = os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return historyFile{}, fmt.Errorf("%w, and %s", notRunning, cmp.Or(path, "a history without state.file")+" is not there")
	}
	return historyFile{history.File(path)}, err
}

func (f historyFile) Usage(_ context.Context, values url.Values) (*history.Usage, error) {
	query, err := history.ParseQuery(values, time.Now())
	if err != nil {
		return nil, err
	}
	return f.File.Usage(query)
}

func (f historyFile) ForgetDevice(_ context.Context, device string) error { return f.Forget(device) }
